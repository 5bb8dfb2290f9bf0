"""A theory's histograms, with their units and variations, become predicted spectra here."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from unsmear.exceptions import Diagnostic, InputError
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import read_histogram
from unsmear.predictions.spectrum import PredictedSpectrum
from unsmear.predictions.yoda import YodaFile
from unsmear.settings import require_flag, require_number
from unsmear.variations import Variation, Varied, as_varied, from_rule

_BARNS_IN_LABEL = re.compile(r"[\[(]\s*(?:\\\w+\s*\{?\s*|\$)*([afpnm]b)(?![a-z])")

Reader = Callable[[Any], tuple[PredictedSpectrum, bool]]
"""A function from a histogram or its name to its contents, and whether those are known to be sums
over the bins. Their ``unit`` is what the file's own label says, or "".
"""


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Name the subject, such as an observable, in any refusal within the block."""
    try:
        yield
    except InputError as error:
        if not subject:
            raise
        raise InputError(Diagnostic.of(error).about(subject)) from None


def _by_observable(given: Any) -> Mapping[str, Any]:
    is_one = not isinstance(given, Mapping) or "uhi_schema" in given
    return {"": given} if is_one else given


def of_observable(given: Any, observable: str) -> Any:
    """Return an observable's part of a dict, or what is given for the only observable."""
    each = _by_observable(given)
    if observable not in each:
        raise InputError("a variation or the unit lacks this observable")
    return each[observable]


def read_spectra(
    read: Reader,
    histograms: Any,
    members: Callable[[str, Any], Mapping[str, Varied[Any]]],
    unit: str | Mapping[str, str],
    differential: bool | None,
    scale: float,
) -> dict[str, PredictedSpectrum]:
    """Read each observable's nominal and its ``members``, as cross sections within the bins."""
    scale, spectra = require_number(scale, "a prediction's scale"), {}
    for observable, histogram in _by_observable(histograms).items():
        with about(observable):
            stated = of_observable(unit, observable) if isinstance(unit, Mapping) else unit
            integrated = partial(_integrated, read, _is_per_width(stated, differential))
            nominal = integrated(histogram)
            if nominal.unit and scale == 1 and stated.partition("/")[0] not in (nominal.unit, ""):
                raise InputError(f"its label says {nominal.unit}, but the unit given is {stated}")
            variations = dict(nominal.variations)
            for name, varied in members(observable, histogram).items():
                alternatives = varied.map(integrated)
                if not all(each.bins.matches(nominal.bins) for each in alternatives):
                    raise InputError(f"variation {name!r} has other bins than the nominal")
                variations[name] = alternatives.map(lambda each: each.values)
            spectra[observable] = replace(nominal, unit=stated, variations=variations).times(scale)
    if not spectra:
        raise InputError("a prediction needs the histogram of at least one observable")
    return spectra


def _is_per_width(unit: object, differential: bool | None) -> bool:
    if not isinstance(unit, str):
        raise InputError(f'a prediction\'s unit is text, such as "pb" or "fb/GeV", not {unit!r}')
    if differential is None and "/" not in unit:
        raise InputError("say with `differential` whether the contents are divided by bin widths")
    per_width = differential is None or require_flag(differential, "differential")
    if "/" in unit and not per_width:
        raise InputError(f"contents in {unit} are divided by the widths, but differential is false")
    return per_width


def _integrated(read: Reader, per_width: bool, histogram: Any) -> PredictedSpectrum:
    spectrum, summed = read(histogram)
    return spectrum.times(spectrum.bins.volumes) if per_width and not summed else spectrum


def _barns_in(label: str) -> str:
    """Return the unit of cross section that an axis's label states in brackets, or ""."""
    found = _BARNS_IN_LABEL.search(label)
    return found[1] if found else ""


def from_histogram(histogram: Any, what: str = "it") -> tuple[PredictedSpectrum, bool]:
    """Read a histogram of any library. This is a `Reader`."""
    stored = read_histogram(histogram, what)
    values, variances = (array.ravel(order="F") for array in stored.inside)
    # Without stored variances a calculation's contents are no counts, so their roots mean nothing.
    variances = variances * stored.has_variances
    from_uproot = hasattr(histogram, "member") and len(stored.axes) == 1
    title = histogram.member("fYaxis").member("fTitle") if from_uproot else ""
    return PredictedSpectrum(Binning(stored.axes), values, variances, _barns_in(title)), False


def from_yoda_object(file: YodaFile, path: str) -> tuple[PredictedSpectrum, bool]:
    """Read an object of a YODA file, whose correlated errors become variations."""
    bins, values, variances, shifts, summed, y_label = file.spectrum(path)
    sides = {name: Variation(values + up, values + down) for name, (up, down) in shifts.items()}
    return PredictedSpectrum(bins, values, variances, _barns_in(y_label), sides), summed


def named_members(
    variations: Mapping[str, Any] | None, names: Collection[str], nominal: str, spelling: str
) -> dict[str, Varied[str]]:
    """Return each variation with the names of its members among the ``names`` of a file.

    The ``spelling`` is "[]" if a member is the name of a weight, which Rivet puts in brackets after
    the nominal's path, and "{}" if it is a whole name with a place for the nominal's.
    """

    def matching(member: object) -> list[str]:
        if not isinstance(member, str):
            raise InputError(f"a member of a variation is given by its name, not as {member!r}")
        name = f"{nominal}[{member}]" if spelling == "[]" else member.replace("{}", nominal)
        if "*" not in name:
            return [name]
        pattern = re.compile(".*".join(map(re.escape, name.split("*"))))
        found = sorted(filter(pattern.fullmatch, names), key=_in_numerical_order)
        if not found:
            raise InputError(f"no object matches {name!r}")
        return [each for each in found if each != nominal]

    members = {}
    for name, given in (variations or {}).items():
        rule, patterns = _rule_and_members(name, given)
        found = [each for pattern in patterns for each in matching(pattern)]
        if rule["name"] == Variation.name and len(found) != len(patterns):
            raise InputError(f"a side of variation {name!r} matches several objects")
        members[name] = from_rule(rule, found)
    return members


def _rule_and_members(name: str, given: Any) -> tuple[dict[str, Any], list[Any]]:
    """Take apart a variation, or a table such as ``{"hessian": "PDF*", "paired": True}``."""
    if isinstance(given, Mapping) and given.keys() <= {"up", "down"}:
        given = Variation(given.get("up"), given.get("down"))
    if not isinstance(given, Mapping):
        varied = as_varied(given, name)
        return varied.rule, list(varied)
    rules = given.keys() & {"envelope", "replicas", "hessian"}
    if len(rules) != 1:
        raise InputError(f"variation {name!r} needs up and down, envelope, replicas or hessian")
    options, rule = dict(given), rules.pop()
    members = options.pop(rule)
    return {"name": rule, **options}, [*members] if isinstance(members, list | tuple) else [members]


def _in_numerical_order(name: str) -> list[str | int]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
