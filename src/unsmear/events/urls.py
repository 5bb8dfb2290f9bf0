"""A URL is told from a path here, and stripped of its credentials before it is shown or saved."""

import hashlib
import os
import re
from urllib.parse import unquote

_CREDENTIALS = re.compile(r"(?<=://)[^/?@]*@")


def is_url(path: str) -> bool:
    """Say whether the text starts with a protocol, or with a chain of them."""
    return re.match(r"([\w+.-]+::)*[\w+.-]+://", path) is not None


def local_path(path: str) -> str | None:
    """Return the path that a path or a ``file://`` URL means, or None for a remote file."""
    if not is_url(path):
        return path
    match = re.fullmatch(
        r"(?:file|local)://(?:localhost(?=/))?(.*)", path, re.IGNORECASE | re.DOTALL
    )
    if match is None:
        return None
    return match[1] if os.path.exists(match[1]) else unquote(match[1])  # noqa: PTH110


def public(path: str) -> str:
    """Return a path or URL without its user, password and query, in which tokens travel.

    Where the query is what names the file, a digest of it keeps different files apart.
    """
    if not is_url(path) or local_path(path) is not None:
        return path
    address, _, query = _CREDENTIALS.sub("", path).partition("?")
    if not query or re.search(r"\.(root|parquet|json)(\.\w+)?$", address):
        return address
    return f"{address}#{hashlib.sha256(query.encode()).hexdigest()[:8]}"


def without_secrets(text: str) -> str:
    """Return a message with each URL in it stripped of its credentials and its query."""
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", _CREDENTIALS.sub("", text))
