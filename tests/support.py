"""Where the tests' files are, and the optional tools that they use."""

import os
import subprocess
import warnings
from pathlib import Path

import pytest

REPO = Path(__file__).parent.parent
DATA = REPO / "data"
FIXTURES = REPO / "tests" / "data"


def shared(name):
    """A file of the larger samples in the folder that UNSMEAR_SAMPLES names; the test skips without
    it.
    """
    folder = os.environ.get("UNSMEAR_SAMPLES")
    if not folder or not (path := Path(folder).absolute() / name).exists():
        pytest.skip(f"needs {name} in the folder UNSMEAR_SAMPLES")
    return path


def import_root():
    """Real ROOT, which CI must have."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return __import__("ROOT") if os.environ.get("CI") else pytest.importorskip("ROOT")


def hadd(target, *sources, flags=("-f",)):
    program = Path(import_root().__file__).parent / "bin" / "hadd"
    subprocess.run(
        [program if program.exists() else "hadd", *flags, target, *sources],
        check=True,
        capture_output=True,
    )
    return target
