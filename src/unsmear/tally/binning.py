"""Pickles of releases 0.1 and 0.2 look for `Axis` and `Binning` here."""

from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning

__all__ = ["Axis", "Binning"]
