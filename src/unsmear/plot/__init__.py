"""Plots in mplhep style. Each draws on ``ax`` or makes a figure, and returns the figure.

``style`` names an mplhep style, and ``label`` is text for the top left, such as "CMS Preliminary".
Matplotlib's global settings are left alone.
"""

from unsmear.plot.cross_sections import channels, cross_section
from unsmear.plot.responses import comparison, diagnostics, kernel, pulls, response
from unsmear.plot.spectra import curve, refolded, slices, spectrum
from unsmear.plot.stacks import stack
from unsmear.plot.uncertainties import correlation, nuisances, scan, uncertainties

__all__ = [
    "channels",
    "comparison",
    "correlation",
    "cross_section",
    "curve",
    "diagnostics",
    "kernel",
    "nuisances",
    "pulls",
    "refolded",
    "response",
    "scan",
    "slices",
    "spectrum",
    "stack",
    "uncertainties",
]
