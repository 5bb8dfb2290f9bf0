"""A web server for one folder on the loopback address, which serves byte ranges and fails when told
to.
"""

import http.server
import re
import threading
from contextlib import contextmanager


class Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def do_GET(self):
        name, _, query = self.path.partition("?")
        path = self.server.folder / name.lstrip("/")
        self.server.requests.append((name, query))
        fault = self.server.fault(len(self.server.requests))
        if isinstance(fault, int) or not path.exists():
            self.answer(fault or 404, b"")
        elif path.is_dir():
            links = "".join(
                f'<a href="{entry.name}{"/" * entry.is_dir()}"></a>' for entry in path.iterdir()
            )
            self.answer(200, links.encode(), {"Content-Type": "text/html"})
        elif wanted := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            content = path.read_bytes()
            part = content[int(wanted[1]) : int(wanted[2]) + 1]
            span = f"bytes {wanted[1]}-{int(wanted[1]) + len(part) - 1}/{len(content)}"
            self.answer(206, part, {"Content-Range": span}, hang_up=fault == "hang up")
        else:
            self.answer(200, path.read_bytes())

    do_HEAD = do_GET

    def answer(self, status, body, headers=None, hang_up=False):
        self.send_response(status)
        for header in {"Content-Length": str(len(body)), **(headers or {})}.items():
            self.send_header(*header)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[: len(body) // 2] if hang_up else body)


@contextmanager
def serving(folder):
    """``fault(n)`` gives the n-th request's status, "hang up" to stop halfway, or None to answer it
    well.
    """
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.requests, server.fault = folder, [], lambda number: None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
