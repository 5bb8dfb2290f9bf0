"""uproot reads remote files through this source, which outlasts a server's passing faults."""

import queue
from typing import Any

from uproot.source.fsspec import FSSpecSource

from unsmear.ntuples.remote import Server


class PatientSource(FSSpecSource):  # type: ignore[misc]
    """This source repeats only the request that failed, so its reader need not know."""

    def __init__(self, file_path: str, **options: Any) -> None:
        self._server = Server(file_path, options.pop("timeout"))
        options |= self._server.options
        self._server.ask(lambda: FSSpecSource.__init__(self, file_path, **options))

    def chunk(self, start: int, stop: int) -> Any:
        return self._server.ask(lambda: FSSpecSource.chunk(self, start, stop), stop - start)

    def chunks(
        self, ranges: list[tuple[int, int]], notifications: "queue.Queue[Any]", **options: Any
    ) -> list[Any]:
        def fetch() -> list[Any]:
            chunks: list[Any] = FSSpecSource.chunks(self, ranges, queue.Queue(), **options)
            for chunk in chunks:
                chunk.wait(insist=False)
            return chunks

        chunks = self._server.ask(fetch, sum(stop - start for start, stop in ranges))
        for chunk in chunks:
            notifications.put(chunk)
        return chunks
