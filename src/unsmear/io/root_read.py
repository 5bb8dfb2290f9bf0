"""Responses and histograms are found here in the files that other programs wrote."""

from collections.abc import Iterator
from typing import Any

from unsmear.exceptions import InputError, suggest, warn
from unsmear.histograms.convert import ForeignHistogram, read_histogram
from unsmear.histograms.root import is_cpp_response
from unsmear.ntuples.paths import Source, open_root, without_cycle
from unsmear.response.response import Response

_COLLECTIONS = ("TList", "THashList", "TObjArray", "TSortedList", "TFolder")
_OWN_LISTS = "List"  # frameworks derive their own, such as AliEmcalList


def read_response(
    file: Any, name: str | None, truth: str | None, measured: str | None, truth_axis: Any = None
) -> Response:
    """Return the counted response of what `find_response` finds."""
    histograms = find_response(file, name, truth, measured)
    return Response.from_histograms(*histograms, truth_axis=truth_axis)


def find_response(
    file: Any, name: str | None, truth: str | None, measured: str | None
) -> tuple[Any, Any, Any]:
    """Return the arguments of ``from_histograms`` from an open file.

    They are the histograms named, or else a RooUnfoldResponse, or else those of the usual names.
    """
    classes = file.classnames(cycle=False)
    saved = [key for key, kind in classes.items() if kind.startswith("RooUnfoldResponse")]
    if name is None and saved and not (truth or measured):
        if len(saved) > 1:
            raise InputError(
                f"has several responses ({', '.join(saved)}); name one, as in file.root:{saved[0]}"
            )
        name = saved[0]
    if name is None and "response" not in classes:
        raise InputError(
            "was not saved by unsmear, and has no RooUnfoldResponse and no histogram called "
            "'response'; name the histograms, or read its events instead"
        )
    response = find_object(file, name or "response")
    if is_cpp_response(response):
        return response, None, None
    given = {"truth": truth, "measured": measured}
    # Histograms that happen to have the usual names belong to the usual response, not to any other.
    usual = name in (None, "response")
    names = [own or (level if usual and level in classes else None) for level, own in given.items()]
    if None in names:
        warn(
            "without both the truth and the measured histogram, the response knows of no misses "
            "or no fakes; name them"
        )
    truths, measureds = (None if key is None else find_object(file, key) for key in names)
    return response, truths, measureds


def load_histogram(source: Source) -> ForeignHistogram:
    """Read the histogram that a source names, with all that its file tells about its errors."""
    with open_root(source.path) as file:
        return read_histogram(find_object(file, source.name or ""), repr(source.name))


def find_object(file: Any, name: str) -> Any:
    """Return the object at a path, which may lead through lists as it does through directories."""
    path, classes = without_cycle(name), file.classnames(cycle=False)
    if path in classes:
        return file[name]
    lists = [
        key for key, kind in classes.items() if kind in _COLLECTIONS or kind.endswith(_OWN_LISTS)
    ]
    # A list is read whole, so the others are opened only to say what there is.
    named = [key for key in lists if path.startswith(f"{key}/")]
    members = [member for key in named or lists for member in _members(file[key], key)]
    found = [item for key, item in members if key == path]
    if len(found) > 1:
        raise InputError(f"has {len(found)} objects called {name!r}")
    if found:
        return found[0]
    known = [*classes, *(key for key, _ in members)]
    nested = [key for key in known if key.endswith(f"/{path}")]
    raise InputError(
        f"has no object {name!r}; {suggest(name, nested or known) if known else 'it is empty'}"
    )


def _members(collection: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Yield each named object within a collection, at any depth, with its path."""
    if collection.has_member("fFolders"):
        collection = collection.member("fFolders")
    elif not hasattr(collection, "__getitem__"):
        collection = next((base for base in collection.bases if base.classname in _COLLECTIONS), ())
    for item in collection:
        if name := hasattr(item, "member") and item.member("fName", none_if_missing=True):
            yield f"{path}/{name}", item
            if item.classname in _COLLECTIONS or item.classname.endswith(_OWN_LISTS):
                yield from _members(item, f"{path}/{name}")
