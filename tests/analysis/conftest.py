import numpy as np
import pytest
import uproot


@pytest.fixture
def ntuple(tmp_path, monkeypatch):
    """Work in an empty folder, and give a function that writes branches to a file there."""
    monkeypatch.chdir(tmp_path)

    def write(name, **branches):
        with uproot.recreate(name) as file:
            columns = {key: np.asarray(values, float) for key, values in branches.items()}
            file.mktree("t", dict.fromkeys(columns, float)).extend(columns)
        return name

    return write


@pytest.fixture
def sample(ntuple):
    """Give a function that writes a falling spectrum, seen with some efficiency and resolution."""

    def write(name, events, seed, efficiency=0.8, resolution=3.0, **constants):
        random = np.random.default_rng(seed)
        truth = random.exponential(40, events)
        is_seen = random.random(events) < efficiency
        measured = np.where(is_seen, random.normal(truth, resolution), np.nan)
        more = {key: np.full(events, value) for key, value in constants.items()}
        ntuple(name, truth=truth, measured=measured, **more)
        return truth

    return write
