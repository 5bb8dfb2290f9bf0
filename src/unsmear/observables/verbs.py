"""`estimate`, `unfold` and `unfold_channels` take one observable, or `Tallies` of several.

These are the public functions. Their docstrings are those of the functions for one observable.
"""

import copy
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, overload

from unsmear.estimators.estimate import estimate as estimate_one
from unsmear.exceptions import Diagnostic, InputError, UnsmearWarning, suggest
from unsmear.observables.correlations import Samples
from unsmear.observables.results import Results
from unsmear.response.response import Response
from unsmear.summary import Summarised, Summary
from unsmear.tally.tallies import Tallies
from unsmear.tally.tally import Tally
from unsmear.unfolding.channels import Channel
from unsmear.unfolding.channels import unfold_channels as unfold_channels_of_one
from unsmear.unfolding.inputs.data import Background, named
from unsmear.unfolding.result.result import Result
from unsmear.unfolding.unfold import unfold as unfold_one
from unsmear.variations import Varied

T = TypeVar("T")


class Responses(Summarised, Mapping[str, Response]):
    """`Responses` hold each observable's `Response`, as `estimate` makes them from `Tallies`.

    Parameters
    ----------
    responses
        A dict of them.
    tallies : Tallies
        The simulation, which knows the events that the observables share.
    """

    def __init__(self, responses: Mapping[str, Response], tallies: Tallies) -> None:
        self._responses, self.tallies = dict(responses), copy.copy(tallies)

    def __getitem__(self, name: str) -> Response:
        if name not in self._responses:
            raise KeyError(f"no observable {name!r}; {suggest(str(name), self._responses)}")
        return self._responses[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._responses)

    def __len__(self) -> int:
        return len(self._responses)

    def summary(self) -> Summary:
        """Return a table with a row for each observable."""
        header = ["Estimator", "Truth", "Measured", "Efficiency", "Fakes"]
        facts = {name: response.summary().facts for name, response in self.items()}
        rows = [[name, *(own[key] for key in header)] for name, own in facts.items()]
        return Summary("Responses", {}, ["Observable", *header], rows)


@overload
def estimate(tally: Tally, estimator: Any = ...) -> Response: ...
@overload
def estimate(tally: Tallies, estimator: Any = ...) -> Responses: ...
@wraps(estimate_one, assigned=["__doc__"])
def estimate(tally: Any, estimator: Any = "spline") -> Any:
    if not isinstance(tally, Tallies):
        return estimate_one(tally, estimator)
    responses = _for_each(
        tally, lambda name: estimate_one(tally[name], _setting(estimator, name, tally))
    )
    return Responses(responses, tally)


@overload
def unfold(data: Any, response: Response, method: Any = ..., **options: Any) -> Result: ...
@overload
def unfold(
    data: Any, response: Mapping[str, Response], method: Any = ..., **options: Any
) -> Results: ...
@wraps(unfold_one, assigned=["__doc__"])
def unfold(data: Any, response: Any, method: Any = "dagostini", **options: Any) -> Any:
    if not isinstance(response, Mapping):
        return unfold_one(data, response, method, **options)
    names = _observables(data, response)

    def unfolded(name: str) -> Result:
        own = options | _inputs_of(name, options)
        return unfold_one(data[name], response[name], _setting(method, name, names), **own)

    return Results.of(
        _for_each(names, unfolded), _samples(data, response, options.get("backgrounds"))
    )


@wraps(unfold_channels_of_one, assigned=["__doc__"])
def unfold_channels(channels: Any, method: Any = "dagostini", **options: Any) -> Any:
    given = list(channels.values()) if isinstance(channels, Mapping) else []
    if not given or not all(
        isinstance(each, Channel) and isinstance(each.response, Mapping) for each in given
    ):
        return unfold_channels_of_one(channels, method, **options)
    names, *others = (_observables(each.data, each.response) for each in given)
    if any(set(own) != set(names) for own in others):
        raise InputError("every channel must have the same observables")

    def channel_of(name: str, channel: Any) -> Any:
        inputs = _inputs_of(name, vars(channel))
        return replace(channel, data=channel.data[name], response=channel.response[name], **inputs)

    def unfolded(name: str) -> Result:
        own = {key: channel_of(name, channel) for key, channel in channels.items()}
        return unfold_channels_of_one(own, _setting(method, name, names), **options)

    samples = {
        key: _samples(each.data, each.response, each.backgrounds) for key, each in channels.items()
    }
    return Results.of(_for_each(names, unfolded), samples)


def _observables(data: Any, responses: Mapping[str, Response]) -> list[str]:
    """Return the names of the observables to unfold, which are those that have a response."""
    if not isinstance(data, Mapping) or not responses:
        raise InputError(
            "the responses of several observables need Tallies as data; or pick one response by "
            "its name"
        )
    for name in responses:
        if name not in data:
            raise InputError(f"there is a response but no data for {name!r}; {suggest(name, data)}")
    return list(responses)


def _samples(data: Any, responses: Any, backgrounds: Any) -> Samples:
    simulation = responses.tallies if isinstance(responses, Responses) else None
    return Samples(copy.copy(data), simulation, named(backgrounds, "backgrounds"))


def _setting(given: Any, name: str, observables: Collection[str]) -> Any:
    """Return an observable's method or estimator, from one for all or a dict by observable."""
    if not isinstance(given, Mapping) or not any(key in observables for key in given):
        return given
    return _picked(given, name)


def _inputs_of(name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return one observable's part of the backgrounds, variations and covariance in ``options``."""
    inputs: dict[str, Any] = {}
    for key in ("backgrounds", "variations"):
        if isinstance(options.get(key), Mapping):
            inputs[key] = {source: _picked(each, name) for source, each in options[key].items()}
    if options.get("covariance") is not None:
        inputs["covariance"] = _picked(options["covariance"], name)
    return inputs


def _picked(given: Any, name: str) -> Any:
    """Return one observable's part of an input that has all of them."""
    if isinstance(given, Background):
        return replace(
            given, spectrum=_picked(given.spectrum, name), **_inputs_of(name, vars(given))
        )
    if isinstance(given, Varied):
        return given.map(lambda member: _picked(member, name))
    if isinstance(given, tuple | list) and all(isinstance(each, Mapping | None) for each in given):
        return tuple(each and _picked(each, name) for each in given)
    if not isinstance(given, Mapping):
        raise InputError(
            "with several observables, each background, variation and covariance must be Tallies, "
            f"Responses or a dict by observable, not {type(given).__name__}"
        )
    if name not in given:
        raise InputError(f"an input has only {', '.join(map(str, given))}")
    return given[name]


def _for_each(names: Collection[str], work: Callable[[str], T]) -> dict[str, T]:
    """Do the work for each observable, and put its name before any error or warning."""
    done = {}
    for name in names:
        subject = f"observable {name!r}"
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UnsmearWarning)
                done[name] = work(name)
        except InputError as error:
            raise InputError(Diagnostic.of(error).about(subject)) from error
        for each in caught:
            message = Diagnostic.of(each.message).about(subject)
            warnings.warn_explicit(message, each.category, each.filename, each.lineno)
    return done
