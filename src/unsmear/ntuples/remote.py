"""uproot's reader of remote files, made to outlast a server's passing faults."""

import queue
from typing import Any

from uproot.source.fsspec import FSSpecSource

from unsmear.events.urls import retried


class PatientSource(FSSpecSource):  # type: ignore[misc]
    """Repeats only the request that failed, so whatever reads a file through it need not know."""

    def __init__(self, file_path: str, **options: Any) -> None:
        retried(lambda: FSSpecSource.__init__(self, file_path, **options))

    def chunk(self, start: int, stop: int) -> Any:
        return retried(lambda: FSSpecSource.chunk(self, start, stop))

    def chunks(
        self, ranges: list[tuple[int, int]], notifications: "queue.Queue[Any]", **options: Any
    ) -> list[Any]:
        def fetch() -> list[Any]:
            chunks: list[Any] = FSSpecSource.chunks(self, ranges, queue.Queue(), **options)
            for chunk in chunks:
                chunk.wait(insist=False)
            return chunks

        chunks = retried(fetch)
        for chunk in chunks:
            notifications.put(chunk)
        return chunks
