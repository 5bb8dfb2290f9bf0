"""The checks share how a χ² is judged, how sparse bins are merged, and how advice is given."""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc

from unsmear.exceptions import Diagnostic, Remedy, Setting
from unsmear.numerics.arrays import Floats
from unsmear.unfolding.result.result import Check, Result

UNLIKELY = 0.01
"""A χ² check fails below this p, and so in this fraction of correct analyses."""
NEGLIGIBLE = 1.0
"""A χ² of this size, or a difference of two, tells nothing apart."""
_GAUSSIAN = 25.0  # events in a group of bins, for its fluctuations to be normal

FREE_BINS = Remedy("fit free bins with {}", Setting("Likelihood", shape="data"))
REGULARISE_LESS = Remedy("regularise less")


def advice_for(result: Result, cause: str, *remedies: Remedy | str) -> Diagnostic:
    """Return a diagnostic with those of the remedies that would change something in this result."""
    useful = [each for each in remedies if each is not REGULARISE_LESS or result.method.regularised]
    estimators = [each.response.estimator for each in result.channels.values() or [result]]
    return Diagnostic(cause, *useful).given(result.method, *estimators)


def chi2_check(chi2: float, ndf: float, advice: str, unit: float = 1.0) -> Check:
    """Judge a χ² by its p-value.

    ``unit`` scales the distribution, for residuals of unequal variances (Satterthwaite's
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


def verdict(passed: bool, note: str, figures: Mapping[str, object], advice: str) -> Check:
    """Return a check that has the advice only if it failed."""
    return Check(bool(passed), note, figures, "" if passed else advice)


def groups_of(events: Floats) -> Floats:
    """Return the [group, bin] matrix that merges neighbours until each group has enough events."""
    group, held, groups = 0, 0.0, []
    for count in events:
        groups.append(group)
        held += count
        if held >= _GAUSSIAN:
            group, held = group + 1, 0.0
    return np.eye(max(group, 1))[np.minimum(groups, max(group - 1, 0))].T
