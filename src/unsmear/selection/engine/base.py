"""`Objects` and its presets have this base, which plans a recipe for each input and runs it."""

import copy
from abc import abstractmethod
from collections.abc import Collection as Names
from collections.abc import Hashable, Iterator, Mapping
from functools import lru_cache
from typing import Any, ClassVar, Self

from unsmear.corrections.lumi_mask import as_lumi_mask
from unsmear.events.pairs import Pairs
from unsmear.ntuples.chunk import Chunk
from unsmear.ntuples.formula.evaluation import require_expression
from unsmear.selection.base import Needs
from unsmear.selection.configured import Configured, formulas_in
from unsmear.selection.engine.planning import Analysis
from unsmear.selection.engine.recipe import Recipe
from unsmear.settings import require_name, settle, with_role


class ObjectSelection(Configured):
    """An object selection is `Objects` or one of its presets, which all run on one engine."""

    setting_roles: ClassVar[Mapping[str, str]] = (
        with_role("cut", "observable event_cut final_cut")
        | with_role("truth", "gen_event_cut")
        | with_role("storage", "weight is_data")
        | with_role("data", "lumi_mask")
    )

    weight: str | bool
    _nominal: "ObjectSelection | None" = None
    """The selection of which this one is a variation, while it is run as such."""

    def __post_init__(self) -> None:
        super().__post_init__()
        settle(self, require_expression, "event_cut", "gen_event_cut")
        settle(self, lambda given, _: as_lumi_mask(given), "lumi_mask")
        if not isinstance(self.weight, bool):
            require_name(self.weight, "weight")

    @abstractmethod
    def _analysis(self, available: Names[str]) -> Analysis:
        """Return the settings as the engine takes them, for an input with these columns."""

    @abstractmethod
    def _cautions(self, available: Names[str], *, is_data: bool) -> tuple[str, ...]:
        """Return warnings of settings that do not do what they seem to."""

    def as_member_of(self, nominal: "ObjectSelection") -> Self:
        """Return the selection as a variation of ``nominal``, from which its shifts are taken."""
        member = copy.copy(self)
        object.__setattr__(member, "_nominal", nominal)
        return member

    def needs(self, available: Names[str]) -> Needs:
        """Return the branches to read among those ``available``, or refuse the file."""
        recipe = self._known_recipe(available)
        columns, cautions = recipe.needs(available)
        is_data = recipe.weight.is_data
        cautions += self._cautions(available, is_data=is_data)
        return Needs(recipe.kind, {column: column for column in columns}, is_data, cautions)

    def select(self, columns: Mapping[str, Any]) -> Pairs:
        """Return the nominal Pairs of these ``columns``."""
        chunk = Chunk.of(columns)
        return self._known_recipe(chunk).pairs(chunk)

    def _known_recipe(self, available: Names[str]) -> Recipe:
        """Return the recipe, which takes as long to make as 30,000 events take to select."""
        if not type(self).__module__.startswith("unsmear."):  # whose fields may not be hashable
            return self._recipe(available)
        # Equal settings may yet list their cuts in another order, or name a file that has changed.
        formulas = formulas_in(self)
        order = tuple(one if isinstance(one, str) else tuple(one.arguments()) for one in formulas)
        return _remembered(self, (order, self._nominal), _columns(tuple(available)))

    def _recipe(self, available: Names[str]) -> Recipe:
        nominal = self._nominal._analysis(available) if self._nominal else None
        return self._analysis(available).recipe(available, nominal)


@lru_cache(maxsize=2048)
def _remembered(selection: ObjectSelection, context: Hashable, columns: frozenset[str]) -> Recipe:
    return selection._recipe(columns)


@lru_cache(maxsize=64)
def _columns(names: tuple[str, ...]) -> frozenset[str]:
    """Return one set for all files with these columns, so that the recipes' keys share it."""
    return _ColumnNames(names)


class _ColumnNames(frozenset[str]):
    """These names are listed in one order, so that a message is the same in every run."""

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(super().__iter__()))
