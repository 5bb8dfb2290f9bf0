"""The estimators as the paper sets them, with ours beside them."""

from typing import Any

from unsmear.estimators.base import Estimator
from unsmear.estimators.functions import ExponentialWindow
from unsmear.estimators.histogram import Histogram
from unsmear.estimators.kernel import Kernel
from unsmear.estimators.local_kernel import LocalKernel
from unsmear.estimators.local_linear import LocalLinear
from unsmear.estimators.location_scale import LocationScale
from unsmear.estimators.spline.estimator import Spline


def estimators(window_length: float, spectrum: Any = "smooth") -> dict[str, Estimator]:
    """The paper may assume the true ``spectrum`` within the bins. The spline always fits its own."""
    chosen = (
        Histogram(),
        Kernel("hdrcde", spectrum=spectrum),
        LocalLinear(spectrum=spectrum),
        LocalKernel("hdrcde", window=ExponentialWindow(1.0, window_length), spectrum=spectrum),
        LocationScale(spectrum=spectrum),
        Spline(),
    )
    return {estimator.name: estimator for estimator in chosen}
