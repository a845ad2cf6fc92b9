"""Secrets that a region makes for itself on its first start."""

import os
import secrets
from pathlib import Path


def write_private(path: Path, text: str) -> None:
    """Replace a file at once, so that no reader sees half of it, and for its owner alone."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    draft.touch(mode=0o600)
    draft.write_text(text)
    draft.replace(path)


def ensure_secret(path: Path) -> str:
    if not path.exists():
        write_private(path, secrets.token_hex(24) + "\n")
    return path.read_text().strip()


if __name__ == "__main__":  # the compose file's first step
    import sys

    for argument in sys.argv[1:]:
        ensure_secret(Path(argument))
