"""A web server and an XRootD server for one folder, on the loopback address."""

import http.server
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest


class Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def do_GET(self):
        name, _, query = self.path.partition("?")
        path = self.server.folder / name.lstrip("/")
        self.server.requests.append((name, query))
        fault = self.server.fault(len(self.server.requests))
        if fault == "silence":
            self.server.closing.wait()
        elif isinstance(fault, int) or not path.exists():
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
            tag = {"ETag": str(path.stat().st_mtime_ns)} if self.server.tells_time else {}
            self.answer(206, part, {"Content-Range": span, **tag}, hang_up=fault == "hang up")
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
    """``fault(n)`` gives the n-th request's status, "hang up", "silence", or None for no fault."""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.requests, server.fault = folder, [], lambda number: None
        server.closing, server.tells_time = threading.Event(), True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()


# XRootD has no setting for the address to listen on, so it runs with this in place of bind.
LOOPBACK_ONLY = """
#include <netinet/in.h>
#include <sys/syscall.h>
#include <unistd.h>
int bind(int socket, const struct sockaddr *address, socklen_t size) {
    if (address->sa_family == AF_INET6) return -1;
    if (address->sa_family != AF_INET) return syscall(SYS_bind, socket, address, size);
    struct sockaddr_in own = *(const struct sockaddr_in *)address;
    own.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    return syscall(SYS_bind, socket, &own, sizeof own);
}
"""


@contextmanager
def serving_xrootd():
    """Give the server's process, with the ``folder`` that it serves at ``url``."""
    pytest.importorskip("fsspec_xrootd")
    if not (shutil.which("xrootd") and shutil.which("cc") and sys.platform == "linux"):
        pytest.skip("needs Linux, a C compiler, and the xrootd server, as from conda-forge")
    # The server will not run as root, and another user cannot enter pytest's own folders.
    with tempfile.TemporaryDirectory() as name, socket.socket() as probe:
        top = Path(name)
        top.chmod(0o777)
        (top / "store").mkdir()
        compile_it = ["cc", "-shared", "-fPIC", "-x", "c", "-o", top / "loopback.so", "-"]
        subprocess.run(compile_it, input=LOOPBACK_ONLY, text=True, check=True)
        settings = f"oss.localroot {top}\nall.export /store r/o\nall.adminpath {top}\n"
        (top / "server.cfg").write_text(f"{settings}all.pidpath {top}\nxrd.network nodnr\n")
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        command = ["xrootd", "-I", "v4", "-p", str(port), "-c", "server.cfg"]
        command += ["-R", "nobody"] if os.getuid() == 0 else []
        environment = os.environ | {"LD_PRELOAD": str(top / "loopback.so")}
        log = top / "log"
        with log.open("w") as output:
            server = subprocess.Popen(command, cwd=top, env=environment, stderr=output)
        try:
            while f"{port} initialization completed" not in log.read_text():
                assert server.poll() is None, log.read_text()
                time.sleep(0.02)
            server.folder, server.url = top / "store", f"root://127.0.0.1:{port}//store"
            yield server
        finally:
            server.kill()
            server.wait()
