"""What all selections share: they name the columns that they need, and turn those into `Pairs`."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from unsmear.errors import InputError
from unsmear.events.pairs import Pairs, concatenate
from unsmear.events.provenance import Provenance
from unsmear.events.rows import MAX_DIMENSIONS, is_lazy
from unsmear.settings import describe


@dataclass(frozen=True)
class Needs:
    """What a selection reads from one kind of input."""

    kind: str
    """Such as "Delphes simulation". Inputs of different kinds are not one sample."""
    columns: Mapping[str, str]
    """The column that plays each role."""


class Selection(ABC):
    """Frozen settings that, called on events, give `Pairs`."""

    name: ClassVar[str]

    @abstractmethod
    def needs(self, available: Collection[str]) -> Needs:
        """Choose among the names of an input's columns, or refuse the input."""

    @abstractmethod
    def select(self, columns: Mapping[str, Any]) -> Pairs:
        """Pairs from an awkward array for each role."""

    def __call__(self, events: Any) -> Pairs:
        """Pairs from coffea NanoEvents or an awkward array. Lazy Dask events are computed."""
        if not is_lazy(events):
            return self.select(self._columns(events))
        import dask

        return concatenate(dask.compute(*self.delayed(events)))

    def delayed(self, events: Any) -> list[Any]:
        """For lazy Dask events: a ``dask.delayed`` that gives Pairs, for each partition."""
        import dask
        import dask_awkward

        # Dask cannot see into the selection, so the columns are picked before it to keep the rest unread.
        slim = dask_awkward.zip(self._columns(events), depth_limit=1)
        return [dask.delayed(self._select_fields)(part) for part in slim.to_delayed()]

    def _select_fields(self, events: Any) -> Pairs:
        return self.select({role: events[role] for role in events.fields})

    def _columns(self, events: Any) -> dict[str, Any]:
        paths = field_paths(events)
        return {role: events[paths[name]] for role, name in self.needs(paths).columns.items()}

    def _provenance(self, counted: Provenance) -> Provenance:
        return dataclasses.replace(counted, selections=(describe(self),))

    def _set(self, setting: str, value: object) -> None:
        object.__setattr__(self, setting, value)


def field_paths(events: Any) -> dict[str, tuple[str, ...]]:
    """The fields that lead to each column of events, found without loading any."""
    if not getattr(events, "fields", None):
        raise InputError(
            f"a selection is called on NanoEvents or an awkward array with fields, not on "
            f"{type(events).__name__}; for files, use unsmear.read(files, selection)"
        )
    form = events.form if is_lazy(events) else events.layout.form
    # uproot calls a Delphes leaf "Jet/Jet.PT" or "Jet.PT", while coffea nests it as Jet, then PT.
    paths: dict[str, tuple[str, ...]] = {leaf: tuple(leaf.split(".")) for leaf in form.columns()}
    paths |= {field.rpartition("/")[2]: (field,) for field in events.fields}
    return paths


def require_name(value: object, what: str) -> str:
    if isinstance(value, str) and value:
        return value
    raise InputError(f"{what} must be a name, not {value!r}")


def require_names(value: object, what: str) -> tuple[str, ...]:
    """A name for each dimension of an observable."""
    names = value if isinstance(value, list | tuple) else [value]
    if not 1 <= len(names) <= MAX_DIMENSIONS:
        raise InputError(f"{what} must be one name, or a list of up to {MAX_DIMENSIONS}, not {value!r}")
    return tuple(require_name(name, what) for name in names)
