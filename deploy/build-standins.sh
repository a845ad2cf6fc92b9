#!/usr/bin/env bash
# Builds stand-ins for the Python, Redis and Prometheus base images from Debian packages, and fills
# deploy/wheels, so that the region can be built and run with no container registry.
#
# Run it as root, on a machine with debootstrap, Docker and pip. Existing stand-ins are kept unless
# the first argument is --rebuild. DEBIAN_MIRROR chooses a mirror; pip uses its own configuration.
set -euo pipefail

deploy=$(cd "$(dirname "$0")" && pwd)
python=${PYTHON:-python3}
# The suite fixes the C library that the wheels must fit.
suite=bookworm
glibc_minor=36

# shellcheck source=deploy/standins.env
source "$deploy/standins.env"

fail() {
    echo "build-standins: $1" >&2
    exit 1
}

build_images() {
    command -v debootstrap >/dev/null || fail "debootstrap is missing; run: apt-get install debootstrap"
    [ "$(id -u)" = 0 ] || fail "debootstrap needs root; run this script with sudo"
    work=$(mktemp -d)
    trap 'rm -rf --one-file-system "$work"' EXIT
    local root=$work/root

    echo "Installing Debian $suite with Python, Redis and Prometheus" >&2
    debootstrap --variant=minbase \
        --include=python3,python3-venv,ca-certificates,redis-server,prometheus,wget \
        "$suite" "$root" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"} >"$work/log" 2>&1 ||
        { tail -n 20 "$work/log" >&2; fail "debootstrap failed"; }
    rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/* "$root"/usr/share/{man,locale}
    # The data folders and their owners are those of the public images.
    chroot "$root" install -d -o redis -g redis /data
    chroot "$root" install -d -o nobody -g nogroup /prometheus
    tar -C "$root" -cf "$work/root.tar" .

    # The three images share one layer and differ only in how they start.
    local path='ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin'
    docker import -c "$path" -c 'CMD ["python3"]' "$work/root.tar" "$PYTHON_IMAGE"
    docker import -c "$path" -c 'USER redis' -c 'WORKDIR /data' -c 'CMD ["redis-server"]' \
        "$work/root.tar" "$REDIS_IMAGE"
    docker import -c "$path" -c 'USER nobody' -c 'WORKDIR /prometheus' \
        -c 'ENTRYPOINT ["/usr/bin/prometheus"]' "$work/root.tar" "$PROMETHEUS_IMAGE"
}

download_wheels() {
    echo "Filling deploy/wheels" >&2
    local machine platforms
    machine=$(uname -m)
    platforms=(--platform "manylinux2014_$machine")
    for minor in $(seq 17 "$glibc_minor"); do
        platforms+=(--platform "manylinux_2_${minor}_$machine")
    done
    # pip would judge the lock file's markers by this machine's Python, not by the image's.
    local version requirements
    version=$(docker run --rm --network none "$PYTHON_IMAGE" python3 -V | cut -d ' ' -f 2)
    mapfile -t requirements < <("$python" - "$deploy/../requirements.lock" "$version" <<'PYTHON'
import sys
from pip._vendor.packaging.markers import Marker

for line in open(sys.argv[1]):
    pin, _, marker = line.partition(";")
    if not marker or Marker(marker.strip()).evaluate({"python_full_version": sys.argv[2]}):
        print(pin.strip())
PYTHON
    )
    local download=("$python" -m pip download --quiet --no-deps --only-binary :all:
        --python-version "$version" "${platforms[@]}" --dest "$deploy/wheels" "${requirements[@]}")
    "${download[@]}" --no-index --find-links "$deploy/wheels" 2>/dev/null || "${download[@]}"
}

docker info >/dev/null 2>&1 || fail "no Docker engine answers"
if [ "${1:-}" = --rebuild ] ||
    ! docker image inspect "$PYTHON_IMAGE" "$REDIS_IMAGE" "$PROMETHEUS_IMAGE" >/dev/null 2>&1; then
    build_images
fi
download_wheels
echo "Ready. Use them with: docker compose --env-file deploy/standins.env ..." >&2
