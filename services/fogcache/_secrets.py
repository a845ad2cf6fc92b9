"""Secrets that a region makes for itself on its first start, and the use of its user key."""

import contextlib
import os
import secrets
from hashlib import blake2b
from pathlib import Path


class UserKey:
    def __init__(self, secret: str) -> None:
        self._key = blake2b(secret.encode()).digest()

    def identify(self, name: bytes) -> str:
        """The keyed hash that stands for a user's name from here on."""
        return blake2b(name, key=self._key, digest_size=12).hexdigest()

    def of_name(self, name: str) -> str:
        return self.identify(name.encode())

    def sign(self, user: str) -> str:
        return blake2b(
            user.encode(), key=self._key, person=b"user token", digest_size=16
        ).hexdigest()


def write_private(path: Path, text: str, like: os.stat_result | None = None) -> None:
    """Replace a file at once, so that nobody reads half. It is private, or `like` another."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    draft.touch(mode=0o600)
    draft.write_text(text)
    if like:
        draft.chmod(like.st_mode & 0o777)
        with contextlib.suppress(PermissionError):
            os.chown(draft, like.st_uid, like.st_gid)
    draft.replace(path)


def ensure_secret(path: Path) -> str:
    if not path.exists():
        renew_secret(path)
    return path.read_text().strip()


def renew_secret(path: Path) -> str:
    """Whoever could read the old one can read the new."""
    secret = secrets.token_hex(24)
    write_private(path, secret + "\n", path.stat() if path.exists() else None)
    return secret


if __name__ == "__main__":  # the compose file's first step
    import sys

    for argument in sys.argv[1:]:
        ensure_secret(Path(argument))
