"""The built-in selections go by name, and a function or a table may stand for a selection."""

from collections.abc import Collection, Mapping
from typing import Any

from unsmear.selection.base import FunctionSelection, Selection
from unsmear.selection.configured import Configured
from unsmear.selection.flat import Columns
from unsmear.selection.objects import Objects
from unsmear.selection.presets.drell_yan import DrellYan
from unsmear.selection.presets.jets import InclusiveJets
from unsmear.settings import resolve

SELECTIONS: dict[str, type[Configured]] = {
    kind.name: kind for kind in (DrellYan, InclusiveJets, Objects, Columns)
}


def resolve_selection(selection: Any) -> Selection | None:
    """Return a selection from itself, its name, its description or a function.

    None stays, and leaves the choice to each file.
    """
    if selection is None or isinstance(selection, Selection):
        return selection
    if callable(selection) and not isinstance(selection, type):
        return FunctionSelection(selection)
    if isinstance(selection, Mapping) and "collections" in selection:
        selection = {"name": Objects.name, **selection}
    return resolve(selection, SELECTIONS, "selection", base=Selection)


def default_selection(available: Collection[str]) -> Selection:
    """Return `Columns` for a tree with a branch called ``measured``, and else `DrellYan`."""
    return Columns.recognise(available) or DrellYan()
