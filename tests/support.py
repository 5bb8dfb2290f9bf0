"""Where the tests' files are, and the optional tools that they use."""

import os
import warnings
from pathlib import Path

import pytest

REPO = Path(__file__).parent.parent
DATA = REPO / "data"
FIXTURES = REPO / "tests" / "data"


def shared(name):
    """A file of the larger samples kept beside the checkout; the test skips without it."""
    path = REPO.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}")
    return path


def import_root():
    """Real ROOT, which CI must have."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return __import__("ROOT") if os.environ.get("CI") else pytest.importorskip("ROOT")
