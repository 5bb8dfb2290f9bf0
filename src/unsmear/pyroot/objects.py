"""These functions turn histograms and arrays into ROOT's objects."""

from collections import deque
from typing import Any

import numpy as np
import ROOT

from unsmear.histograms.binning import Hist
from unsmear.histograms.uhi import decode_python
from unsmear.io.root_write import to_tlatex
from unsmear.numerics.arrays import Floats

# ROOT's rows and pointers do not keep their matrix alive, so res.Mresponse()[i][j] would read freed
# memory.
_RECENT_ARRAYS: deque[Any] = deque(maxlen=32)


def root_histogram(histogram: Hist, name: str, title: str) -> Any:
    """Return a TH1D, TH2D or TH3D that belongs to no file."""
    axes, values, variances, _ = decode_python(histogram, name)
    limits = [number for axis in axes for number in (len(axis), axis.edges[0], axis.edges[-1])]
    with ROOT.TDirectory.TContext(ROOT.nullptr):
        made = getattr(ROOT, f"TH{len(axes)}D")(name, title, *limits)
    for axis, own in zip(axes, (made.GetXaxis(), made.GetYaxis(), made.GetZaxis()), strict=False):
        own.SetTitle(to_tlatex(axis.label))
        if not np.allclose(np.diff(axis.edges), np.diff(axis.edges)[0], rtol=1e-12, atol=0):
            own.Set(len(axis), np.array(axis.edges))
        for number, label in enumerate(axis.categories, 1):
            own.SetBinLabel(number, str(label))
    made.Set(values.size, values.flatten(order="F"))
    if variances is not None:
        made.Sumw2()
        made.GetSumw2().Set(variances.size, variances.flatten(order="F"))
    made.ResetStats()
    return made


def root_array(values: Floats) -> Any:
    """Return a TVectorD or a TMatrixD."""
    made = (ROOT.TVectorD if values.ndim == 1 else ROOT.TMatrixD)(
        *values.shape, np.ascontiguousarray(values).ravel()
    )
    _RECENT_ARRAYS.append(made)
    return made
