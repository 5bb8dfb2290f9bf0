"""A review makes the checks that a committee asks of a result, on the counts as unfolded."""

from collections.abc import Callable
from dataclasses import replace

from unsmear.checks.closure import closure, reweighted_closure, truth_agreement
from unsmear.checks.refolding import bottom_line, refold
from unsmear.checks.response import goodness_of_fit
from unsmear.checks.verdicts import advice_for, chi2_check
from unsmear.exceptions import InputError, Remedy, Setting
from unsmear.response.estimator import Histogram
from unsmear.unfolding.result.result import Check, Result


def review(result: Result) -> Result:
    """Return the result with every check that applies in ``checks``, where `save` keeps them.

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
    return replace(result, checks={name: _made(check, result) for name, check in checks.items()})


def _made(check: Callable[[Result], Check], result: Result) -> Check:
    """Make a check. Whatever goes wrong in it, the result that took hours must not be lost."""
    try:
        return check(result)
    except InputError as error:
        return Check(None, f"not made: {error}")
    except Exception as error:
        return Check(None, f"not made: it ended in {type(error).__name__}: {error}")


def _response_fit(result: Result) -> Check:
    fit = goodness_of_fit(result.response)
    advice = advice_for(
        result,
        "The smooth response does not describe the simulation, and its pulls show where",
        Remedy("try {}", Setting("Spline")),
        "narrow the range",
        Remedy("count with {}", Setting("Histogram")),
    )
    return chi2_check(fit.chi2, fit.ndf, advice)
