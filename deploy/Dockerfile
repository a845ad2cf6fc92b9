# The one image that every service and fogload run from. Build it from the repository's root.
ARG PYTHON_IMAGE=python:3.11.13-slim-bookworm

FROM ${PYTHON_IMAGE} AS build
COPY requirements.lock deploy/wheels /wheels/
# With wheels in deploy/wheels, the build needs no network. Without, pip uses its index.
RUN python3 -m venv /opt/fogcache \
 && if ls /wheels/*.whl >/dev/null 2>&1; then set -- --no-index --find-links /wheels; fi \
 && /opt/fogcache/bin/pip install --no-cache-dir --no-compile "$@" --requirement /wheels/requirements.lock \
 && python3 -m compileall -q -j 0 -x /tests/ /opt/fogcache/lib
COPY . /source
RUN /opt/fogcache/bin/pip install --no-index --no-deps --no-build-isolation /source \
 && install -m 0644 /source/deploy/healthcheck.py /opt/fogcache/

FROM ${PYTHON_IMAGE}
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin fogcache \
 && install -d -o fogcache -g fogcache -m 0700 /secrets
COPY --from=build /opt/fogcache /opt/fogcache
ENV PATH=/opt/fogcache/bin:$PATH PYTHONUNBUFFERED=1 \
    FOGCACHE_HOST=0.0.0.0 FOGCACHE_CONTROL_HOST=0.0.0.0
USER 10001
CMD ["fogcache", "serve", "fap"]
