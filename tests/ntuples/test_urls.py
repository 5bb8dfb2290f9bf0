import itertools
import traceback

import awkward as ak
import fsspec
import pytest
from events.samples import refusal, write_tree
from ntuples.server import serving

import unsmear
from unsmear import InputError, UnsmearWarning, process, read
from unsmear.ntuples import remote
from unsmear.ntuples.paths import expand

VALUES = [25.0, 35.0, 45.0, 55.0]


def write(path, values=VALUES):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".parquet":
        return ak.to_parquet(ak.Array({"truth": values, "measured": values}), path)
    return write_tree(path, {"truth": values, "measured": values}, "pairs")


@pytest.fixture
def pauses(monkeypatch):
    waited = []
    monkeypatch.setattr(remote, "sleep", waited.append)
    return waited


@pytest.fixture
def server(tmp_path, pauses):
    write(tmp_path / "a.root")
    with serving(tmp_path) as server:
        yield server


@pytest.mark.parametrize(
    ("name", "fault"),
    [("a.root", "hang up"), ("a.parquet", 503), ("a.parquet", "hang up"), ("*/a.root", 503)],
)
def test_a_passing_fault_at_any_request_changes_nothing(tmp_path, server, name, fault):
    write(tmp_path / "a.parquet")
    write(tmp_path / "one" / "a.root", VALUES[:1])
    write(tmp_path / "two" / "a.root", VALUES[1:])
    read(f"{server.url}/{name}")
    for bad in range(1, len(server.requests) + 1):
        server.requests.clear()
        server.fault = lambda number, bad=bad: fault if number in (bad, bad + 1) else None
        assert read(f"{server.url}/{name}").truth.tolist() == VALUES


def test_a_saved_file_is_retried_too(tmp_path, server):
    tally = process(tmp_path / "a.root", [20, 60])
    unsmear.save(tmp_path / "tally.root", tally)
    server.fault = lambda number: 429 if number % 3 == 0 else None
    assert unsmear.load(f"{server.url}/tally.root") == tally


@pytest.mark.parametrize("name", ["a.root", "*.root"])
def test_a_lasting_fault_ends_after_ever_longer_pauses(server, pauses, name):
    server.fault = lambda number: 503
    message = refusal(read, f"{server.url}/{name}")
    assert "after 5 tries" in message
    assert "503" in message
    assert len(server.requests) == 5
    assert all(later > 1.5 * earlier for earlier, later in itertools.pairwise(pauses))


@pytest.mark.parametrize(
    ("status", "cause"), [(404, "no such file"), (403, "permission denied"), (401, "permission")]
)
def test_a_refusal_is_not_retried(server, pauses, status, cause):
    server.fault = lambda number: status
    assert refusal(read, f"{server.url}/a.root").startswith(f"{server.url}/a.root: {cause}")
    assert (len(server.requests), pauses) == (1, [])


@pytest.mark.parametrize("name", ["a.root", "a.parquet", "*.root"])
def test_a_silent_server_is_asked_again_and_then_given_up(tmp_path, server, name):
    write(tmp_path / "a.parquet")
    server.fault = lambda number: "silence" if number == 2 else None
    assert read(f"{server.url}/{name}", timeout=0.5).truth.tolist() == VALUES
    server.fault = lambda number: "silence"
    server.requests.clear()
    message = refusal(process, f"{server.url}/{name}", [20, 60], workers=1, timeout=0.1)
    assert "timed out" in message
    assert "process(timeout=...)" in message
    assert len(server.requests) <= 2


@pytest.mark.parametrize("tells_time", [True, False])
def test_a_remote_file_is_cached_only_if_its_server_tells_its_time(tmp_path, server, tells_time):
    def tally():
        server.requests.clear()
        return process(f"{server.url}/a.root", [20, 40, 60], workers=1, cache=tmp_path / "cache")

    server.tells_time = tells_time
    assert tally() == tally()
    assert (len(server.requests) == 1) == tells_time
    write(tmp_path / "b.root", [45.0] * 4).replace(tmp_path / "a.root")
    assert tally().truth.values().tolist() == [0, 4]


def test_globs(tmp_path, server):
    for value, name in enumerate(["one/b2.root", "one/b1.root", "two/b3.root", "two/c.root"]):
        write(tmp_path / name, [float(value)])
    assert read(f"{server.url}/one/b*.root:pairs").truth.tolist() == [1, 0]
    assert read(f"{server.url}/*/b[23].root").truth.tolist() == [0, 2]
    assert read(f"{tmp_path.as_uri()}/two/*.root").truth.tolist() == [2, 3]
    assert "no file matches" in refusal(read, f"{server.url}/one/c*.root")
    assert "listed twice" in refusal(
        read, [f"{server.url}/one/*.root", f"{server.url}/one/b1.root"]
    )


def test_a_glob_where_the_server_lists_paths_and_not_urls(tmp_path):
    memory = fsspec.filesystem("memory")
    for value in (1.0, 2.0):
        memory.pipe(
            f"/globbed/{value}.root", write(tmp_path / f"{value}.root", [value]).read_bytes()
        )
    assert read("memory://globbed/*.root").provenance.inputs == (
        "memory://globbed/1.0.root",
        "memory://globbed/2.0.root",
    )
    memory.rm("/globbed", recursive=True)


@pytest.mark.parametrize("name", ["a.root", "*.root"])
def test_every_request_has_the_token(server, name):
    read(f"{server.url}/{name}?authz=SECRET")
    assert {query for _, query in server.requests} == {"authz=SECRET"}


def test_credentials_are_not_saved(tmp_path, server):
    given = server.url.replace("//", "//me:SECRET@")
    with pytest.warns(UnsmearWarning, match="skipped") as said:
        tally = process(
            [f"{given}/{name}.root?authz=SECRET" for name in "ab"],
            [20, 60],
            workers=1,
            skip_bad_files=True,
        )
    assert tally.provenance.inputs == (f"{server.url}/a.root",)
    assert list(tally.provenance.skipped) == [f"{server.url}/b.root"]
    assert "SECRET" not in (
        f"{said[0].message} {tally.provenance} {tally} {expand(f'{given}/a.root?authz=SECRET')}"
    )


@pytest.mark.parametrize("name", ["a.root", "*.root", "a.parquet", "text.root"])
@pytest.mark.parametrize("status", [None, 400, 403, 500])
def test_credentials_are_not_in_a_traceback(tmp_path, server, name, status):
    (tmp_path / "text.root").write_text("text " * 200)
    server.fault = lambda number: status
    url = server.url.replace("//", "//me:SECRET@") + f"/{name}?authz=Bearer%20SECRET/+"
    with pytest.raises(InputError) as caught:
        read(url, "drell_yan")
    assert "SECRET" not in "".join(traceback.format_exception(caught.value))


def test_a_file_is_the_same_with_another_token_unless_the_query_names_it():
    assert "listed twice" in refusal(
        expand, ["https://host/a.root?t=1", "https://me@host/./a.root?t=2"]
    )
    first, second = map(
        str, expand(["https://host/get?id=1&t=SECRET", "https://host/get?id=2&t=SECRET"])
    )
    assert first != second
    assert "SECRET" not in first
