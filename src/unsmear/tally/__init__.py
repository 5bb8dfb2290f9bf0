"""This package fills `Pairs` into the sums of weights of a `Tally`."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {"Axis": "histograms.axis", "Binning": "histograms.binning", "Tallies": "tally.tallies"}


class _FormerModule(ModuleType):
    """A former module is one in which pickles of releases 0.1 and 0.2 look for their classes."""

    def __getattr__(self, name: str) -> Any:
        if name not in _MOVED:
            raise AttributeError(name)
        return getattr(import_module(f"unsmear.{_MOVED[name]}"), name)


for _former in (f"{__name__}.axis", f"{__name__}.binning", f"{__name__}.observables"):
    sys.modules[_former] = _FormerModule(_former)
