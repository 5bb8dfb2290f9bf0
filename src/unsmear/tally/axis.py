"""Pickles of release 0.2 look for `Axis` here."""

from unsmear.histograms.axis import Axis

__all__ = ["Axis"]
