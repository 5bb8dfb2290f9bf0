import awkward as ak
import numpy as np
import pyarrow as pa
import pytest
from events.samples import assert_same_pairs, branches, crowded_events, refusal
from pyarrow import parquet

from unsmear import DrellYan, Tally, process, read

BINS = [20, 50, 100]


@pytest.mark.parametrize("extensionarray", [True, False])
@pytest.mark.parametrize(
    "arranged",
    [
        lambda events: events,
        lambda events: ak.Array(branches(events)),
        lambda e: ak.Array(branches(e, "delphes")),
    ],
    ids=["records", "NanoAOD", "Delphes"],
)
def test_events_give_the_same_pairs(tmp_path, arranged, extensionarray):
    ak.to_parquet(
        arranged(crowded_events()),
        tmp_path / "a.pq",
        row_group_size=250,
        extensionarray=extensionarray,
    )
    assert_same_pairs(read(tmp_path / "a.pq"), DrellYan()(crowded_events()))


@pytest.mark.parametrize("chunk_size", [None, 3, 7, 100])
def test_a_table_with_nulls_in_chunks_of_any_size(tmp_path, chunk_size):
    truth = [None if value % 7 == 0 else float(value) for value in range(20, 60)]
    table = pa.table({"truth": truth, "measured": np.arange(22, 62), "note": ["text"] * 40})
    parquet.write_table(table, tmp_path / "a.parquet", row_group_size=10)
    tally = process(tmp_path / "a.parquet", BINS, chunk_size=chunk_size)
    assert tally.fakes.values().tolist() == [4, 2]
    assert tally == Tally(BINS).fill(read(tmp_path / "*.parquet"))


def test_no_events(tmp_path):
    ak.to_parquet(crowded_events()[:0], tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet").provenance.events == 0


def test_a_file_that_is_cut_short(tmp_path):
    path = tmp_path / "a.parquet"
    ak.to_parquet(crowded_events(), path)
    path.write_bytes(path.read_bytes()[:-100])
    assert refusal(read, path).startswith(f"{path}: cannot be read")
