"""The checks that reviewers ask of an unfolded result. Each works on the counts as they were
unfolded.
"""

from collections.abc import Callable
from dataclasses import replace

from unsmear.checks.closure import closure, reweighted_closure, truth_agreement
from unsmear.checks.refolding import bottom_line, refold
from unsmear.checks.response import goodness_of_fit
from unsmear.checks.verdicts import chi2_check
from unsmear.exceptions import InputError
from unsmear.response.estimator import Histogram
from unsmear.unfolding.result.result import Check, Result

_RESPONSE_FIT = (
    "The smooth response does not describe the simulation; its pulls show where. Try Spline(), "
    "narrow the range, or count with Histogram()"
)


def review(result: Result) -> Result:
    """The same result with every check that applies in ``checks``, where `save` keeps them.

    A check that cannot be made says why, and one that fails says what to do.

    Parameters
    ----------
    result : Result

    Examples
    --------
    >>> response = unsmear.estimate(
    ...     unsmear.process("data/dy_mc.root", [30, 50, 100, 400]), "histogram"
    ... )
    >>> result = unsmear.checks.review(unsmear.unfold(unsmear.read("data/dy_data.root"), response))
    >>> list(result.checks)
    ['Closure', 'Reweighted closure', 'Refolding', 'Bottom line', 'Own truth']
    """
    checks: dict[str, Callable[[Result], Check]] = {
        "Response fit": _response_fit,
        "Closure": closure,
        "Reweighted closure": reweighted_closure,
        "Refolding": refold,
        "Bottom line": bottom_line,
        "Own truth": truth_agreement,
    }
    if isinstance(result.response.estimator, Histogram):
        del checks["Response fit"]
    if result.truth is None:
        del checks["Own truth"]
    found = {}
    for name, check in checks.items():
        try:
            found[name] = check(result)
        except InputError as error:
            found[name] = Check(None, f"not made: {error}")
    return replace(result, checks=found)


def _response_fit(result: Result) -> Check:
    fit = goodness_of_fit(result.response)
    return chi2_check(fit.chi2, fit.ndf, _RESPONSE_FIT)
