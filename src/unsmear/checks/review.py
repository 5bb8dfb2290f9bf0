"""A review makes the checks that a committee asks of a result, on the counts as unfolded."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

from unsmear.checks.closure import closure, reweighted_closure, truth_agreement
from unsmear.checks.free_bins import REFERENCE, free_bins_agreement
from unsmear.checks.refolding import bottom_line, has_bottom_line, refold
from unsmear.checks.response import goodness_of_fit
from unsmear.checks.verdicts import UNLIKELY, advice_for, chi2_check
from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting
from unsmear.observables.hidden import check_other_observables
from unsmear.observables.results import Results
from unsmear.response.estimator import Histogram
from unsmear.unfolding.result.result import Check, Result

Reviewed = TypeVar("Reviewed", Result, Results)


def review(result: Reviewed) -> Reviewed:
    """Return the result with every check that applies in ``checks``, where `save` keeps them.

    A check that cannot be made says why, and one that fails says what to do. For several channels,
    a check shows the channel that does worst, and "Channels" tests their compatibility. For several
    observables, "Other observables" tests whether one's response leans on another's spectrum.

    Parameters
    ----------
    result : Result or Results

    Examples
    --------
    >>> tally = unsmear.process("data/dy_mc.root", [30, 50, 100, 400])
    >>> response = unsmear.estimate(tally, "histogram")
    >>> result = unsmear.checks.review(unsmear.unfold(unsmear.read("data/dy_data.root"), response))
    >>> list(result.checks)
    ['Closure', 'Reweighted closure', 'Refolding', 'Bottom line', 'Own truth', 'Free bins']
    """
    if isinstance(result, Results):
        return with_other_observables(result.map(review))
    if not result.channels:
        return replace(result, checks=_checks_of_sample(result) | _checks_of_whole(result))
    by_channel = {name: _checks_of_sample(each) for name, each in result.channels.items()}
    found = {
        name: _of_worst_channel({key: own[name] for key, own in by_channel.items() if name in own})
        for name in dict.fromkeys(name for own in by_channel.values() for name in own)
    }
    return replace(result, checks=found | _checks_of_whole(result))


def with_other_observables(results: Results) -> Results:
    """Return the results with the check "Other observables" beside those that each has."""
    if len(results) < 2:
        return results
    every = cache(partial(check_other_observables, results))

    def checked(name: str) -> Result:
        check = _made(lambda _: every()[name], results[name])
        return replace(results[name], checks={**results[name].checks, "Other observables": check})

    return results.replace({name: checked(name) for name in results})


def _checks_of_sample(result: Result) -> dict[str, Check]:
    """Make the checks that need one response and one sample of data."""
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
    if not has_bottom_line(result):
        del checks["Bottom line"]
    if result.truth is None:
        del checks["Own truth"]
    return {name: _made(check, result) for name, check in checks.items()}


def _checks_of_whole(result: Result) -> dict[str, Check]:
    """Make the checks that take all of a result's channels together."""
    responses = [each.response for each in result.channels.values()] or [result.response]
    is_counted = all(isinstance(each.estimator, Histogram) for each in responses)
    found = {}
    if not (is_counted and result.method == REFERENCE):
        found["Free bins"] = _made(free_bins_agreement, result)
    if len(result.channels) > 1:
        found["Channels"] = _made(_compatibility, result)
    return found


def _made(check: Callable[[Result], Check], result: Result) -> Check:
    """Make a check. Whatever goes wrong in it, a result that took hours must not be lost."""
    try:
        return check(result)
    except InputError as error:
        return Check(None, f"not made: {error}")
    except Exception as error:
        return Check(None, f"not made: it ended in {type(error).__name__}: {error}")


def _of_worst_channel(checks: Mapping[str, Check]) -> Check:
    """Return the check of the channel that does worst, allowing for the number of channels.

    So more channels raise no more false alarms. A check that was not made in some channel does not
    count as passed.
    """

    def allowed(check: Check) -> Check:
        by_chance = check.figures.get("p_value", 0) * len(checks) >= UNLIKELY
        return Check(True, check.note, check.figures) if check.advice and by_chance else check

    def merit(name: str) -> tuple[int, float]:
        check = allowed(checks[name])
        badness = check.figures.get("largest_pull", 0)
        return (False, None, True).index(check.passed), check.figures.get("p_value", -badness)

    worst = min(checks, key=merit)
    check = allowed(checks[worst])
    note = f"{check.note} (in {worst}, the worst of {len(checks)} channels)"
    return replace(check, note=note, figures={**check.figures, "channel": worst})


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


def _compatibility(result: Result) -> Check:
    chi2, ndf, _ = result.compatibility
    advice = Diagnostic(
        "The channels do not measure the same spectrum",
        "check each one's luminosity, efficiency and backgrounds",
        "check that they have the same fiducial cuts",
    )
    return chi2_check(chi2, ndf, advice)
