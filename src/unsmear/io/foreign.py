"""Responses and histograms in files that other programs wrote."""

from typing import Any

from unsmear.errors import InputError, suggest, warn
from unsmear.estimators.response import Response
from unsmear.events.sources import Source, open_root
from unsmear.tally.binning import Binning, Hist
from unsmear.tally.histograms import read_histogram

ROOUNFOLD = "RooUnfoldResponse"


def read_response(file: Any, name: str | None, truth: str | None, measured: str | None) -> Response:
    classes = file.classnames(cycle=False)
    saved = [key for key, kind in classes.items() if kind.startswith(ROOUNFOLD)]
    if name is None and saved and not (truth or measured):
        if len(saved) > 1:
            raise InputError(f"has several responses ({', '.join(saved)}); name one, as in file.root:{saved[0]}")
        name = saved[0]
    if name is None and "response" not in classes:
        raise InputError(
            "was not saved by unsmear, and has no RooUnfoldResponse and no histogram called 'response'; "
            "name the histograms, or read its events instead"
        )
    response = _get(file, name or "response")
    if getattr(response, "classname", "").startswith(ROOUNFOLD):
        return _from_roounfold(response.all_members)
    given = {"truth": truth, "measured": measured}
    # Histograms that happen to have the usual names belong to the usual response, not to any other.
    usual = name in (None, "response")
    names = [own or (level if usual and level in classes else None) for level, own in given.items()]
    if None in names:
        warn(
            "without both the truth and the measured histogram, the response knows of no misses or no fakes; name them"
        )
    return Response.from_histograms(response, *(None if key is None else _get(file, key) for key in names))


def _from_roounfold(members: dict[str, Any]) -> Response:
    if members.get("_density"):
        raise InputError("the RooUnfoldResponse holds densities, but event counts are needed")
    if members.get("_overflow"):
        warn("the RooUnfoldResponse uses its flow bins; here events outside the bins count as losses and fakes")
    return Response.from_histograms(members["_res"], members["_tru"], members["_mes"])


def load_histogram(source: Source) -> Hist:
    with open_root(source.path) as file:
        binned = read_histogram(_get(file, source.name or ""), repr(source.name))
        return Binning(binned.axes).hist(*binned.flat)


def _get(file: Any, name: str) -> Any:
    keys = file.keys(cycle=False)
    if name.partition(";")[0].strip("/") not in keys:
        raise InputError(f"has no object {name!r}; {suggest(name, keys) if keys else 'it is empty'}")
    return file[name]
