import subprocess
import sys

import pytest
from events.samples import refusal, write_tree
from support import DATA, hadd, import_root

from unsmear import InputError, read
from unsmear.ntuples.paths import Source, expand, open_root


def write(path, value=1.0):
    path.parent.mkdir(exist_ok=True)
    return write_tree(path, {"truth": [value], "measured": [value]}, "pairs")


def test_lists_keep_their_order_and_globs_are_sorted(tmp_path):
    paths = [
        write(tmp_path / f"{name}.root", value) for value, name in enumerate(["b2", "b1", "c", "a"])
    ]
    assert read([paths[2], f"{tmp_path}/b*.root:pairs", str(paths[3])]).truth.tolist() == [
        2,
        1,
        0,
        3,
    ]
    assert read(tmp_path.glob("a*")).provenance.inputs == (str(paths[3]),)


@pytest.mark.parametrize(
    "name",
    [
        "a b.root",
        "12:30/x.root",
        "a.root:b.root",
        "x::y.root",
        "été ñ.root",
        "run[1].root",
        "a*?.root",
        "a%20#.root",
        "bare",
    ],
)
def test_awkward_file_names(tmp_path, name):
    write(tmp_path / "run1.root", 2.0)  # what one of the names would match as a glob
    path = write(tmp_path / name)
    for source in (Source(str(path)), Source(str(path), "pairs")):
        assert expand(str(source)) == [source]
        assert read(str(source)).truth.tolist() == [1]


@pytest.mark.parametrize(
    "source",
    [
        Source("root://host:1094//store/a.root"),
        Source("root://host:1094//store/a.root", "folder/Events"),
        Source("https://host/a.root?token=b*"),
        Source("https://host/a.root?token=b", "Events"),
        Source("https://host/a.root?expires=12:30&token=b"),
        Source("https://[::1]:8443/a.root"),
    ],
)
def test_urls_are_left_as_they_are(source):
    assert expand(source.path + (f":{source.name}" if source.name else "")) == [source]


def test_reads_a_url(tmp_path):
    path = write(tmp_path / "a.root")
    assert read(f"{path.as_uri()}:pairs").truth.tolist() == [1]


def test_a_header_with_a_negative_version(tmp_path):
    with write(tmp_path / "a.root").open("r+b") as stream:
        stream.seek(4)
        stream.write((61_800 - 1_000_000).to_bytes(4, signed=True))
    assert read(tmp_path / "a.root").truth.tolist() == [1]


def test_refuses_what_is_not_there(tmp_path):
    assert (
        refusal(expand, f"{tmp_path}/a.root:Events")
        == f"{tmp_path}/a.root: no such file; check the path"
    )
    assert "no file matches" in refusal(expand, tmp_path / "*.root")
    assert "is a folder" in refusal(expand, tmp_path)
    assert "no files" in refusal(expand, [])
    assert "not as NoneType" in refusal(expand, None)
    assert "file.root:tree" in refusal(expand, {"a.root": "Events"})


def test_refuses_a_file_listed_twice_however_it_is_spelt(tmp_path, monkeypatch):
    path = write(tmp_path / "a.root")
    (tmp_path / "link").symlink_to(path)
    monkeypatch.chdir(tmp_path)
    for again in (
        path,
        "a.root",
        "./a.root:pairs",
        "*.root",
        "link",
        path.as_uri(),
        f"file://localhost{path}",
    ):
        assert "listed twice" in refusal(expand, [path, again])
    assert "listed twice" in refusal(expand, ["a.root:pairs", "a.root:pairs;1"])
    assert len(expand(["a.root:one", "a.root:other"])) == 2


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda content: b"", "is empty"),
        (lambda content: b"truth,measured\n1,2\n", "is not a ROOT file"),
        (lambda content: content[:10], "is cut short"),
        (lambda content: content[: len(content) // 2], "is cut short"),
        (lambda content: content[:-1], "is cut short"),
        (lambda content: content[:100] + bytes(len(content)), "it may be damaged|has no tree"),
        (
            lambda content: content[:5000] + bytes(4_000_000) + content[4_005_000:],
            "it may be damaged",
        ),
    ],
)
def test_spoilt_files(tmp_path, spoil, cause):
    path = tmp_path / "spoilt.root"
    path.write_bytes(spoil((DATA / "dy_mc.root").read_bytes()))
    with pytest.raises(InputError, match=rf"\A{path}: [^\n]*({cause})[^\n]*\Z"):
        read(path)


def test_errors_within_the_block_name_the_file_once(tmp_path):
    path = write(tmp_path / "a.root")

    def fail(error):
        with open_root(path), open_root(path):
            raise error

    assert refusal(fail, InputError("is odd")) == f"{path}: is odd"
    assert refusal(fail, KeyError("two\nlines")).startswith(f"{path}: cannot be read (KeyError")


UNCLOSED = """
import array, os, sys, ROOT
files = []
for name in ("never.root", "autosaved.root"):
    files.append(ROOT.TFile(name, "RECREATE"))
    tree, value = ROOT.TTree("Events", ""), array.array("d", [30.0])
    tree.Branch("measured", value, "measured/D")
    for step in range(2):
        tree.Fill()
        if name == "never.root":
            tree.Write()
        else:
            tree.FlushBaskets() if step else tree.AutoSave("SaveSelf")
    files += [tree, files[-1].Flush()]
os._exit(0)
"""


def test_a_file_that_was_never_closed(tmp_path):
    import_root()
    subprocess.run([sys.executable, "-c", UNCLOSED], cwd=tmp_path, check=True)
    for name in ("never.root", "autosaved.root"):
        assert "never closed" in refusal(read, tmp_path / name)
    assert read(hadd(tmp_path / "recovered.root", tmp_path / "never.root")).provenance.events == 2
