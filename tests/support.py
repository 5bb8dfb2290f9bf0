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


def run_with_yoda(program, *arguments):
    """Run a program in the Python that YODA_PYTHON names, which CI must have, and give its output.

    That Python has conda-forge's yoda, and hepdata-converter.
    """
    if "YODA_PYTHON" not in os.environ and not os.environ.get("CI"):
        pytest.skip("needs YODA_PYTHON, a Python with conda-forge's yoda and hepdata-converter")
    command = [os.environ["YODA_PYTHON"], "-I", "-c", program, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
