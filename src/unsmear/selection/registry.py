"""The built-in selections by name, and whatever else may stand for a selection."""

from collections.abc import Collection
from typing import Any

from unsmear.selection.base import FunctionSelection, Selection
from unsmear.selection.flat import Columns
from unsmear.selection.presets import DrellYan, InclusiveJets
from unsmear.settings import resolve

SELECTIONS: dict[str, type[Selection]] = {
    kind.name: kind for kind in (DrellYan, InclusiveJets, Columns)
}


def resolve_selection(selection: Any) -> Selection | None:
    """A selection from itself, its name, its description or a function; None leaves the choice to
    each file.
    """
    if selection is None or isinstance(selection, Selection):
        return selection
    if callable(selection) and not isinstance(selection, type):
        return FunctionSelection(selection)
    return resolve(selection, SELECTIONS, "selection", base=Selection)


def default_selection(available: Collection[str]) -> Selection:
    """`Columns` for a tree with a branch called ``measured``, and else `DrellYan`."""
    return Columns.recognise(available) or DrellYan()
