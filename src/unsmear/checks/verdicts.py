"""What the χ² checks of a result share."""

import numpy as np
from scipy.special import chdtrc

from unsmear.numerics.arrays import Floats
from unsmear.unfolding.result.result import Check

UNLIKELY = 0.01
"""A χ² check fails below this p, and so in this fraction of correct analyses."""
NEGLIGIBLE = 1.0
"""A χ², or a difference of two, that tells nothing apart."""
_GAUSSIAN = 25.0  # events in a group of bins, for its fluctuations to be normal


def chi2_check(chi2: float, ndf: float, advice: str, unit: float = 1.0) -> Check:
    """``unit`` scales the distribution, for residuals of unequal variances (Satterthwaite's
    approximation).
    """
    p = float(chdtrc(ndf / unit, chi2 / unit)) if ndf else 1.0
    note = f"χ² / ndf = {chi2:.1f} / {ndf:.3g}, p = {p:.2g}"
    # Only a fraction of a degree of freedom can make it unlikely.
    if p < UNLIKELY and chi2 < NEGLIGIBLE:
        note += ", but all within one sigma"
    return verdict(
        p >= UNLIKELY or chi2 < NEGLIGIBLE, note, {"chi2": chi2, "ndf": ndf, "p_value": p}, advice
    )


def verdict(passed: bool, note: str, figures: dict[str, object], advice: str) -> Check:
    return Check(bool(passed), note, figures, "" if passed else advice)


def groups_of(events: Floats) -> Floats:
    """The matrix that merges neighbouring bins until each group has enough events."""
    group, held, groups = 0, 0.0, []
    for count in events:
        groups.append(group)
        held += count
        if held >= _GAUSSIAN:
            group, held = group + 1, 0.0
    return np.eye(max(group, 1))[np.minimum(groups, max(group - 1, 0))].T
