"""ROOT's files take and give our responses, as they do C++'s when its library is loaded."""

import functools
from collections.abc import Callable
from typing import Any

import ROOT

from unsmear.exceptions import InputError
from unsmear.histograms.root import is_cpp_response
from unsmear.pyroot.wrappers import RooUnfoldResponse


def teach_directories() -> None:
    """Extend ROOT's Get, WriteObject and WriteTObject to responses, and to nothing else."""
    kind = ROOT.TDirectoryFile
    kind.Get = _getting(kind.Get)
    kind.WriteObject = _writing(kind.WriteObject)
    kind.WriteTObject = _writing(kind.WriteTObject)


def _getting(get: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap ``Get``, so that a saved response comes back with its methods.

    It would otherwise have none, or worse those of a TList, whose ``Add`` adds no counts.
    """

    @functools.wraps(get)
    def call(directory: Any, namecycle: Any) -> Any:
        found = get(directory, namecycle)
        if not found or hasattr(found, "Hresponse") or not is_cpp_response(found):
            return found
        try:
            return RooUnfoldResponse(
                found, name=str(namecycle).rpartition("/")[2].partition(";")[0]
            )
        except InputError:  # it is raised again if this one is used, where truth_axis= can be given
            return found

    return call


def _writing(write: Callable[..., Any]) -> Callable[..., Any]:
    def call(directory: Any, item: Any, *arguments: Any, **keywords: Any) -> Any:
        if not isinstance(item, RooUnfoldResponse):
            return write(directory, item, *arguments, **keywords)
        name, option = (*arguments, "", "")[:2]
        with ROOT.TDirectory.TContext(directory):
            return item.Write(
                keywords.get("name", name),
                ROOT.TObject.kOverwrite * ("overwrite" in option.lower()),
            )

    return call
