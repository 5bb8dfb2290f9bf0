"""Output is whole or absent."""

import pytest

from unsmear import InputError
from unsmear.staging import staged, staged_file


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_text() for path in files}


EARLIER = {"a": "old", "notes": "mine", "record/x": "old", "record/y": "old", "z": "a file"}


def test_named_folders_are_replaced_whole_and_the_rest_stays(tmp_path):
    write(tmp_path, EARLIER)
    with staged(tmp_path, replace=["record", "z", "absent"]) as scratch:
        write(scratch, {"a": "new", "record/x": "new"})
    assert contents(tmp_path) == {"a": "new", "notes": "mine", "record/x": "new"}


def test_a_move_that_fails_undoes_those_before_it(tmp_path):
    write(tmp_path, EARLIER)
    with (
        pytest.raises(InputError, match="cannot write there"),
        staged(tmp_path, replace=["record"]) as scratch,
    ):
        write(scratch, {"a": "new", "b": "new", "record/x": "new", "z/below": "new"})
    assert contents(tmp_path) == EARLIER


@pytest.mark.parametrize("name", ["a", "new/folder/a"])
def test_an_interrupted_block_leaves_no_trace(tmp_path, name):
    write(tmp_path, {"a": "old"})

    def interrupted():
        with staged_file(tmp_path / name) as path:
            path.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]
