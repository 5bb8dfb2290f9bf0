"""The χ² of each prediction, for each observable and for all of them together."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, warn
from unsmear.observables.results import Results
from unsmear.predictions.prediction import Prediction
from unsmear.predictions.reading import about
from unsmear.predictions.spectrum import Predicted
from unsmear.summary import Summarised, Summary
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.result.spectrum import Unfolded
from unsmear.unfolding.result.statistics import ChiSquare

Measured = Result | Mapping[str, Result]
"""One result, or the results of several observables."""

_IMPLAUSIBLE = 5  # no serious calculation misses a measured total by this factor


def by_observable(results: Measured) -> Mapping[str, Result]:
    """Return the results by name. A single result has the name ""."""
    named = {"": results} if isinstance(results, Result) else results
    if not isinstance(named, Mapping) or {type(each) for each in named.values()} != {Result}:
        raise InputError(f"a Result or Results is needed here, not {type(results).__name__}")
    for name in named if list(named) != [""] else ():
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):  # it names files
            raise InputError(f"an observable's name is letters, digits and _ . + -, not {name!r}")
    return named


def by_name(predictions: Mapping[str, Prediction] | None) -> Mapping[str, Prediction]:
    """Return a user's predictions, once they are known to be a dict of `Prediction`."""
    named = {} if predictions is None else predictions
    if not isinstance(named, Mapping) or not all(isinstance(p, Prediction) for p in named.values()):
        raise InputError('give the predictions as a dict, such as {"Sherpa": Prediction}')
    return named


def joint_of(results: Measured) -> Unfolded | None:
    """Return the spectrum over all observables' bins, or None if their correlations are unknown."""
    if isinstance(results, Results) and len(results) > 1 and results.correlated:
        return results.joint
    return None


@dataclass(frozen=True, eq=False)
class Compared(Mapping[str, ChiSquare]):
    """One prediction's `ChiSquare` for each observable that it has, by name.

    Attributes
    ----------
    label : str
        The prediction's label, or else its name.
    total : ChiSquare or None
        That of all these observables together; None if their correlations are not known.
    predicted
        The predicted ``values``, ``covariance`` and ``band`` in each result's bins and unit.
    tests
        The same mapping, as a plain dict.
    """

    label: str
    total: ChiSquare | None
    predicted: Mapping[str, Predicted]
    tests: Mapping[str, ChiSquare]

    def __getitem__(self, observable: str) -> ChiSquare:
        return self.tests[observable]

    def __iter__(self) -> Iterator[str]:
        return iter(self.tests)

    def __len__(self) -> int:
        return len(self.tests)


class Agreement(Summarised, Mapping[str, Compared]):
    """What `compare` finds: ``agreement[prediction][observable]`` and ``.total`` are χ² tests."""

    def __init__(self, compared: Mapping[str, Compared]) -> None:
        self._compared = dict(compared)

    def __getitem__(self, prediction: str) -> Compared:
        return self._compared[prediction]

    def __iter__(self) -> Iterator[str]:
        return iter(self._compared)

    def __len__(self) -> int:
        return len(self._compared)

    def of(self, observable: str) -> "Agreement":
        """Return the tests of one ``observable``, for the predictions that have it."""
        return Agreement(
            {
                name: replace(each, total=each[observable], tests={observable: each[observable]})
                for name, each in self.items()
                if observable in each
            }
        )

    def rows(self) -> list[tuple[str, list[ChiSquare | None]]]:
        """Return each observable's name and its test of each prediction, and then those of all."""
        observables = list(dict.fromkeys(name for each in self.values() for name in each))
        rows = [(name, [each.get(name) for each in self.values()]) for name in observables]
        if len(observables) > 1:
            rows.append(("All together", [each.total for each in self.values()]))
        return rows

    def summary(self) -> Summary:
        """Return a table with a row for each observable, and two columns for each prediction."""
        header = [text for each in self.values() for text in (f"{each.label}: χ² / ndf", "p")]
        rows = [
            [name or "Spectrum", *(text for test in tests for text in in_words(test))]
            for name, tests in self.rows()
        ]
        return Summary("Predictions", {}, ["Observable", *header], rows)


def in_words(test: ChiSquare | None) -> tuple[str, str]:
    """Return a test's χ² / ndf and its p-value, as the cells of a table."""
    if test is None:
        return "–", "–"
    return f"{test.chi2:.1f} / {test.ndf}", p_value_text(test.p_value)


def p_value_text(p_value: float) -> str:
    """Word a p-value with two digits, down to where the χ² distribution can be trusted."""
    return "< 0.0001" if p_value < 1e-4 else "–" if np.isnan(p_value) else f"{p_value:#.2g}"


def compare(results: Measured, predictions: Mapping[str, Prediction]) -> Agreement:
    """Test each prediction against the results, with the covariance of both.

    A prediction's statistics and variations count as its uncertainty, and a variation moves all
    observables together. A prediction whose unit or bins do not match is refused.

    Parameters
    ----------
    results : Result or Results
    predictions : dict of Prediction
        The predictions by name. Each may lack some of the observables.

    Returns
    -------
    Agreement
        ``agreement[name][observable]`` and ``agreement[name].total`` have ``chi2``, ``ndf`` and
        ``p_value``. Print it for the table.
    """
    compared = {}
    for name, prediction in by_name(predictions).items():
        with about(f"prediction {name!r}"):
            compared[name] = _compared(results, prediction, name)
    return Agreement(compared)


def _compared(results: Measured, prediction: Prediction, name: str) -> Compared:
    named = by_observable(results)
    predicted, tests = prediction.like(named), {}
    for observable, own in predicted.items():
        result = named[observable]
        _warn_if_implausible(f"prediction {name!r} {observable}".strip(), own, result)
        tests[observable] = result.chi2(_shaped(own, result), own.covariance)
    total = next(iter(tests.values())) if len(tests) == 1 else None
    if len(tests) > 1 and isinstance(results, Results) and results.correlated:
        theories = {key: _shaped(own, named[key]) for key, own in predicted.items()}
        total = results.chi2(theories, prediction.covariance(named))
    return Compared(prediction.label or name, total, predicted, tests)


def _shaped(predicted: Predicted, result: Result) -> Any:
    return predicted.values.reshape(result.unfolded.bins.shape, order="F")


def _warn_if_implausible(subject: str, predicted: Predicted, result: Result) -> None:
    """Catch a unit or a ``differential`` that was stated wrongly, which no label may reveal."""
    measured, expected = np.abs(result.unfolded.values).sum(), np.abs(predicted.values).sum()
    if measured and not 1 / _IMPLAUSIBLE < expected / measured < _IMPLAUSIBLE:
        cause = f"{subject} is {expected / measured:.3g} times the measurement"
        warn(Diagnostic(cause, "check its unit, its cross section and whether it is differential"))
