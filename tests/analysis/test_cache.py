"""With a cache, a second run opens no event file that the first has read."""

import os
from pathlib import Path

import numpy as np
import pytest

import unsmear


def spoil(name):
    """Fill a file with zeros, and keep its size and time, so that opening it must fail."""
    path = Path(name)
    status = path.stat()
    path.write_bytes(bytes(status.st_size))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def test_other_methods_labels_and_files_cost_only_themselves(sample):
    for seed, name in enumerate(("mc1", "data", "top")):
        sample(f"{name}.root", 3000, seed)
    config = {
        "mc": "mc*.root",
        "data": "data.root",
        "backgrounds": {"top": {"files": "top.root", "scale": 0.1}},
        "variations": {"scale": {"measured": "1.01 * measured"}},
        "bins": [10, 30, 60, 120],
        "estimator": "histogram",
        "checks": False,
    }
    unsmear.run({**config, "cache": "kept"})
    sample("mc2.root", 3000, 9)
    config |= {"method": "least_squares", "axis_label": "x [cm]"}
    expected = unsmear.run(config)
    for name in ("mc1", "data", "top"):
        spoil(f"{name}.root")
    config["cache"] = "kept"
    assert [row[2] for row in unsmear.run(config, dry_run=True).rows] == ["1", "0", "0"]
    result = unsmear.run(config)
    np.testing.assert_allclose(result.covariance.values(), expected.covariance.values())
    with pytest.raises(unsmear.InputError, match="is not a ROOT file"):
        unsmear.run({**config, "bins": [10, 60, 120]})
