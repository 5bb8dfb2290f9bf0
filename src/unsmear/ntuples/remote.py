"""Remote files are listed and read with patience for a busy server, and none for a silent one."""

import random
import re
import threading
from collections.abc import Callable
from concurrent.futures import Future
from http import HTTPStatus
from time import sleep
from typing import Any, NamedTuple, TypeVar
from urllib.parse import parse_qsl

from unsmear.events.urls import is_url

T = TypeVar("T")

TIMEOUT = 30.0
"""By default a request is given up after so many seconds of silence."""
PAUSES = (0.2, 0.6, 1.8, 5.4)
"""These seconds pass before each further try. Their sum outlasts a server's restart."""
SILENT_TRIES = 2
"""A request that times out is made only so often, since each try costs the whole time-out."""
SLOWEST_RATE = 200_000
"""Where silence cannot be observed, a request gets a further second for so many bytes."""
EXTRAS = {"root": "xrootd", "http": "http", "https": "http"}
"""This package's extra for each protocol."""

_BUSY = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_XROOTD_STATUSES = {
    **dict.fromkeys((3000, 3001, 3002, 3013, 3015, 3016), HTTPStatus.BAD_REQUEST),
    **dict.fromkeys((3010, 3030), HTTPStatus.FORBIDDEN),
    3011: HTTPStatus.NOT_FOUND,
}
"""These are the lasting errors of XRootD's protocol, each with its like in HTTP."""
_TIMES = ("mtime", "LastModified", "Last-Modified", "updated", "last_modified", "ETag")
"""File systems give one or more of these for a file's time."""

_last_seen: dict[str, object] = {}
"""This is the size and time that each URL had when this process last asked."""


class Server(NamedTuple):
    """A server is asked about one URL, and may be silent for ``timeout`` seconds."""

    url: str
    timeout: float = TIMEOUT

    @property
    def options(self) -> dict[str, Any]:
        """The options for fsspec. It must keep no listing, or a glob would miss newer files."""
        if "::" in self.url:  # a chain of file systems, which takes its options by protocol
            return {}
        if self.url.startswith("root:"):  # the redirector chooses the replica, as it does for ROOT
            return {"use_listings_cache": False, "locate_all_sources": False}
        if not self._is_http:
            return {"use_listings_cache": False}
        from aiohttp import ClientTimeout

        silence = ClientTimeout(total=None, sock_connect=self.timeout, sock_read=self.timeout)
        return {"use_listings_cache": False, "client_kwargs": {"timeout": silence}}

    def ask(self, request: Callable[[], T], size: int = 0) -> T:
        """Return what a request for ``size`` bytes gives, and repeat it after a passing fault."""
        silent_tries = 0
        for pause in PAUSES:
            try:
                return self._in_time(request, size)
            except Exception as error:
                silent_tries += is_silence(error)
                if not is_passing(error) or silent_tries == SILENT_TRIES:
                    raise
            sleep(pause * random.uniform(0.75, 1.25))  # so that workers do not all return at once
        return self._in_time(request, size)

    def matching_urls(self) -> list[str]:
        """Return the files that match the URL as a glob, sorted, each with the URL's own query."""
        import fsspec

        address, mark, query = self.url.partition("?")
        with_query = {"params": parse_qsl(query)} if query and self._is_http else {}
        system, path = fsspec.core.url_to_fs(address, **self.options, **with_query)
        # Unlike glob, which takes a failing server for an empty folder, ls says why it failed.
        folder = re.split(r"[*\[]", path)[0].rpartition("/")[0] + "/"
        self.ask(lambda: system.ls(folder))
        found = self.ask(lambda: system.glob(path, detail=True, on_error="raise"))
        names = sorted(name for name, entry in found.items() if entry["type"] != "directory")
        # Some protocols list whole URLs, and others only the paths on their server.
        host = address.removesuffix(path.lstrip("/"))
        urls = [name if is_url(name) else host + name.lstrip("/") for name in names]
        return [url + mark + query for url in urls]

    def size_and_time(self) -> tuple[int | None, str | None]:
        """Return the file's size in bytes and its time as text, as far as the server says."""
        import fsspec

        system, path = fsspec.core.url_to_fs(self.url, **self.options)
        entry = self.ask(lambda: _http_info(system, path) if self._is_http else system.info(path))
        time = " ".join(str(entry[key]) for key in _TIMES if entry.get(key))
        found = entry.get("size"), time or None
        if _last_seen.setdefault(self.url, found) != found:
            # fsspec-xrootd keeps files open for a while, and would go on reading the one before.
            self.ask(lambda: system.invalidate_cache(path))
            _last_seen[self.url] = found
        return found

    @property
    def _is_http(self) -> bool:
        return self.url.startswith(("http:", "https:"))

    def _in_time(self, request: Callable[[], T], size: int) -> T:
        """Make one request. XRootD's own time-outs do not cover connecting, so a thread waits."""
        if self._is_http or "::" in self.url:
            return request()
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(request())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return outcome.result(self.timeout + size / SLOWEST_RATE)


def _http_info(system: Any, url: str) -> dict[str, Any]:
    """Return a file's size and times from a request for its first byte.

    fsspec's own way starts with a HEAD, which signed URLs refuse, and so waits twice for silence.
    """
    from fsspec.asyn import sync

    async def ask() -> dict[str, Any]:
        session = await system.set_session()
        headers = {"Range": "bytes=0-0", "Accept-Encoding": "identity"}
        async with session.get(system.encode_url(url), headers=headers) as answer:
            if answer.status != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # of an empty file
                answer.raise_for_status()
            extent = answer.headers.get("Content-Range") or answer.headers.get("Content-Length", "")
            size = extent.rpartition("/")[2]
            times = {key: answer.headers.get(key) for key in _TIMES}
            return times | {"size": int(size) if size.isdecimal() else None}

    return dict(sync(system.loop, ask))


def is_pattern(url: str) -> bool:
    """Say whether a URL is a glob.

    A ``?`` starts its query, and brackets around the host are an IPv6 address.
    """
    return re.search(r"://[^/]*/.*[*\[]|://[^/]*\*", url.partition("?")[0]) is not None


def _causes(error: BaseException) -> list[BaseException]:
    """Return the error and those that it was raised from, down to the server's answer."""
    chain = [error]
    while (cause := chain[-1].__cause__) is not None and not hasattr(chain[-1], "status"):
        chain.append(cause)
    return chain


def first_cause(error: BaseException) -> BaseException:
    """Return the server's answer if there was one, or else the fault that the others came from."""
    return _causes(error)[-1]


def status_of(error: BaseException) -> int | None:
    """Return the HTTP status of a fault, or the like of it. XRootD's are only in the text."""
    cause = first_cause(error)
    if code := re.search(r"Server responded with an error: \[(\d+)\]", str(cause)):
        return _XROOTD_STATUSES.get(int(code[1]), HTTPStatus.INTERNAL_SERVER_ERROR)
    if "Auth failed" in str(cause):
        return HTTPStatus.UNAUTHORIZED
    status = getattr(cause, "status", None)
    return status if isinstance(status, int) else None


def is_silence(error: BaseException) -> bool:
    """Say whether a request was given up for lack of an answer."""
    return any(isinstance(cause, TimeoutError) for cause in _causes(error))


def is_passing(error: BaseException) -> bool:
    """Say whether a fault is a busy server's or a connection's, and not of address or access."""
    if (status := status_of(error)) is not None:
        return status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _BUSY
    cause = first_cause(error)
    lasting = (FileNotFoundError, PermissionError, IsADirectoryError, ValueError, ImportError)
    if isinstance(cause, lasting):
        return False
    is_of_connection = isinstance(cause, OSError) or "aiohttp" in type(cause).__module__
    return is_of_connection or isinstance(error, OSError)
