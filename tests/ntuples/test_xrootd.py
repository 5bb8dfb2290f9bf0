"""root:// against a real XRootD server."""

import os
import signal

import pytest
from events.samples import refusal
from ntuples.server import serving_xrootd
from ntuples.test_urls import VALUES, write

from unsmear import process, read
from unsmear.ntuples import remote


@pytest.fixture(scope="module")
def server():
    with serving_xrootd() as server:
        yield server


@pytest.fixture
def pauses(monkeypatch):
    waited = []
    monkeypatch.setattr(remote, "sleep", waited.append)
    return waited


@pytest.mark.parametrize("name", ["a.root", "a.parquet"])
def test_reads_a_file(server, name):
    write(server.folder / name)
    assert read(f"{server.url}/{name}").truth.tolist() == VALUES


def test_a_glob_and_the_cache_see_new_and_replaced_files(server, tmp_path):
    def counts():
        options = {"workers": 1, "cache": tmp_path}
        return process(f"{server.url}/jobs/*.root", [20, 40, 60], **options).truth.values().tolist()

    write(server.folder / "jobs" / "1.root", [25.0])
    assert counts() == [1, 0]
    write(server.folder / "jobs" / "2.root", [45.0])
    assert counts() == [1, 1]
    other = write(server.folder / "other.root", [45.0, 55.0])
    os.utime(other, (0, 1e9))
    other.replace(server.folder / "jobs" / "1.root")
    assert counts() == [0, 3]
    (server.folder / "jobs" / "2.root").chmod(0)
    assert counts() == [0, 3]


def test_a_missing_or_forbidden_file_is_not_asked_for_again(server, pauses):
    write(server.folder / "secret.root").chmod(0)
    assert "typo.root: no such file" in refusal(read, f"{server.url}/typo.root")
    assert "no such file" in refusal(read, f"{server.url}/typo/*.root")
    assert "secret.root: permission denied" in refusal(read, f"{server.url}/secret.root")
    assert not pauses


def test_a_silent_server_times_out(server, pauses):
    write(server.folder / "slow.root")
    server.send_signal(signal.SIGSTOP)
    try:
        for name in ("slow.root", "slow*.root"):
            assert "timed out" in refusal(read, f"{server.url}/{name}", timeout=0.1)
    finally:
        server.send_signal(signal.SIGCONT)
    assert read(f"{server.url}/slow.root").truth.tolist() == VALUES
