"""Remote files: their addresses without credentials, their globs, and patience with their
servers.
"""

import hashlib
import os
import random
import re
from collections.abc import Callable
from http import HTTPStatus
from time import sleep
from typing import TypeVar
from urllib.parse import parse_qsl, unquote

T = TypeVar("T")

PAUSES = (0.2, 0.6, 1.8, 5.4)
"""Seconds before each further try: 8 in all, which outlasts a server's restart but not a user's
patience.
"""

_CREDENTIALS = re.compile(r"(?<=://)[^/?@]*@")
_BUSY = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


def is_url(path: str) -> bool:
    return re.match(r"([\w+.-]+::)*[\w+.-]+://", path) is not None


def local_path(path: str) -> str | None:
    """The path on this machine that a path or a ``file://`` URL means; None for a remote file."""
    if not is_url(path):
        return path
    match = re.fullmatch(
        r"(?:file|local)://(?:localhost(?=/))?(.*)", path, re.IGNORECASE | re.DOTALL
    )
    if match is None:
        return None
    return match[1] if os.path.exists(match[1]) else unquote(match[1])  # noqa: PTH110


def public(path: str) -> str:
    """A path or URL that is safe to print and save: without user, password or query, where tokens
    travel.

    Where the query is what names the file, a digest of it keeps different files apart.
    """
    if not is_url(path) or local_path(path) is not None:
        return path
    address, _, query = _CREDENTIALS.sub("", path).partition("?")
    if not query or re.search(r"\.(root|parquet|json)(\.\w+)?$", address):
        return address
    return f"{address}#{hashlib.sha256(query.encode()).hexdigest()[:8]}"


def without_secrets(text: str) -> str:
    """A message with every URL in it stripped of credentials and query, however a library has
    respelt them.
    """
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", _CREDENTIALS.sub("", text))


def is_pattern(url: str) -> bool:
    """Whether a URL is a glob. A ``?`` starts its query, and brackets around the host are an IPv6
    address.
    """
    return re.search(r"://[^/]*/.*[*\[]|://[^/]*\*", url.partition("?")[0]) is not None


def matching_urls(pattern: str) -> list[str]:
    """The files that the server lists for a glob, sorted, each with the pattern's own query."""
    import fsspec

    address, mark, query = pattern.partition("?")
    with_query = (
        {"params": parse_qsl(query)} if query and address.startswith(("http:", "https:")) else {}
    )
    system, path = fsspec.core.url_to_fs(address, **with_query)
    # Unlike glob, which takes a failing server for an empty folder, ls says why it failed.
    retried(lambda: system.ls(re.split(r"[*\[]", path)[0].rpartition("/")[0] + "/"))
    found = retried(lambda: system.glob(path, detail=True, on_error="raise"))
    names = sorted(name for name, entry in found.items() if entry["type"] != "directory")
    # Some protocols list whole URLs, and others only the paths on their server.
    server = address.removesuffix(path.lstrip("/"))
    return [(name if is_url(name) else server + name.lstrip("/")) + mark + query for name in names]


def retried(request: Callable[[], T]) -> T:
    """What a request gives, after up to four more tries if its faults are of a kind that passes."""
    for pause in PAUSES:
        try:
            return request()
        except Exception as error:
            if not is_passing(error):
                raise
        sleep(pause * random.uniform(0.75, 1.25))  # so that workers do not all return at once
    return request()


def first_cause(error: BaseException) -> BaseException:
    """The server's answer if there was one, or else the fault that the others were raised from."""
    chain = [error]
    while (cause := chain[-1].__cause__) is not None and not hasattr(chain[-1], "status"):
        chain.append(cause)
    return chain[-1]


def is_passing(error: BaseException) -> bool:
    """Whether a fault is of a busy server or a broken connection, and not of the address or of
    access.
    """
    cause = first_cause(error)
    status = getattr(cause, "status", None)
    if isinstance(status, int):
        return status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _BUSY
    if isinstance(
        cause, FileNotFoundError | PermissionError | IsADirectoryError | ValueError | ImportError
    ):
        return False
    return (
        isinstance(cause, OSError)
        or isinstance(error, OSError)
        or "aiohttp" in type(cause).__module__
    )
