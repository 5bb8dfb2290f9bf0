"""What bins and settings rule out is refused without any events."""

import numpy as np
import pytest

import unsmear
from unsmear.histograms.binning import Binning
from unsmear.unfolding.requirements import require_possible


def bins(count):
    return Binning.of(np.linspace(0, 1, count + 1))


@pytest.mark.parametrize(
    ("method", "sizes", "options", "cause"),
    [
        (unsmear.LeastSquares(), (4, 3), {}, "3 measured bins cannot determine 4"),
        (unsmear.Tikhonov(0), (4, 3), {}, "3 measured bins cannot determine 4"),
        (unsmear.Likelihood(), (4, 4), {"backgrounds": {"w": True}}, "1 free normalisation"),
        (unsmear.Likelihood(), (4, 4), {"fakes": "free"}, "1 free normalisation"),
        (unsmear.SVD(5), (4, 8), {}, "k can be at most 4"),
        (unsmear.SVD(), (4, 401), {}, r"up to 400 bins; give SVD\(k=...\)"),
        (unsmear.DAgostini("auto"), (401, 401), {}, "up to 400 bins"),
        (unsmear.DAgostini(prior=[1, 2]), (4, 4), {}, "the prior"),
        (unsmear.BinByBin(), (4, 8), {}, "same bins"),
        (unsmear.IDS(), (4, 8), {}, "same bins"),
        (unsmear.DAgostini(), (4, 4), {"backgrounds": {"w": True}}, "free background 'w'"),
        (unsmear.DAgostini(), (4, 4), {"variations": ["data"]}, "'data' already names"),
        (unsmear.DAgostini(), (4, 4), {"non_closure": True, "errors": False}, "switched off"),
    ],
)
def test_it_is_refused(method, sizes, options, cause):
    with pytest.raises(unsmear.InputError, match=cause):
        require_possible(method, *map(bins, sizes), **options)


def test_only_a_fit_adds_up_the_channels_measured_bins():
    require_possible(unsmear.Likelihood(), bins(4), [bins(3), bins(3)])
    with pytest.raises(unsmear.InputError, match="3 measured bins"):
        require_possible(unsmear.LeastSquares(), bins(4), [bins(4), bins(3)])
