"""Downloads a MovieLens data set from GroupLens, once its terms have been shown and accepted."""

import contextlib
import hashlib
import html
import re
import sys
import zipfile
from pathlib import Path

import httpx

from fogcache._errors import FogError, InputError
from fogload._progress import note, progress

SITE = "https://files.grouplens.org/datasets/movielens"
_TERMS = re.compile(
    r"^(?:summary & )?usage license\s*\n=+\s*\n(.*?)(?=^[^\n]+\n=+\s*$|\Z)", re.I | re.M | re.S
)
_HEADING = re.compile(r"<h1[^>]*>(.*?)</h1>", re.I)
_CONTROL = re.compile(r"[^\n\t\x20-\x7e\xa0-\U0010ffff]")


def fetch(name: str, folder: Path, site: str, accepted: bool) -> Path:
    """The archive is kept as it comes, since `fogload` reads it so."""
    if not re.fullmatch(r"ml-[a-z0-9-]+", name):
        raise InputError(f"{name!r} is not a data set's name, such as ml-latest-small or ml-1m")
    target, base = folder / f"{name}.zip", f"{site.rstrip('/')}/{name}"
    if target.exists():
        raise InputError(f"{target} exists already; remove it to download it again")
    try:
        with httpx.Client(follow_redirects=True, timeout=30) as client:
            note(_terms(client, base))
            if not accepted and not (sys.stdin.isatty() and _agrees()):
                raise InputError(
                    "the terms were not accepted; if you accept them, add --accept-terms"
                )
            folder.mkdir(parents=True, exist_ok=True)
            _download(client, f"{base}.zip", target)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise FogError(f"cannot download {name}: {str(error).splitlines()[0]}") from error
    return target


def _terms(client: httpx.Client, base: str) -> str:
    for suffix in ("-README.txt", "-README.html"):
        reply = client.get(base + suffix)
        if reply.status_code != 404:
            break
    text = reply.raise_for_status().text.replace("\r", "")
    if suffix.endswith("html"):
        text = html.unescape(re.sub(r"<[^>]*>", "", _HEADING.sub(r"\n\1\n===\n", text)))
    found = _TERMS.search(text)
    return _CONTROL.sub(
        "", f"Terms, from {reply.url}:\n\n{(found and found[1].strip()) or text.strip()}\n"
    )


def _agrees() -> bool:
    print("Do you accept these terms? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def _download(client: httpx.Client, url: str, target: Path) -> None:
    draft, digest = target.with_suffix(".part"), hashlib.md5(usedforsecurity=False)
    try:
        with client.stream("GET", url) as reply, draft.open("wb") as file:
            total = int(reply.raise_for_status().headers.get("content-length", 0))
            with progress("downloading", total) as advance:
                for chunk in reply.iter_bytes():
                    file.write(chunk)
                    digest.update(chunk)
                    advance(len(chunk))
        published = client.get(f"{url}.md5")
        if published.is_success and digest.hexdigest() not in published.text.lower():
            raise FogError(f"{url} does not match its published checksum")
        if not zipfile.is_zipfile(draft):
            raise FogError(f"{url} is not a zip archive")
        draft.replace(target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            draft.unlink()
