"""Datasets that were filled before: tallies, responses and histograms."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from unsmear.analysis.config import ONLY, Config
from unsmear.analysis.config.datasets import Dataset
from unsmear.analysis.samples import contents
from unsmear.analysis.samples.selecting import DatasetReading, Role, Template, Templates
from unsmear.events.provenance import Provenance
from unsmear.events.urls import public
from unsmear.exceptions import InputError, suggest, warn
from unsmear.ntuples.paths import Source
from unsmear.response.response import Response
from unsmear.tally.samples import add_tallies
from unsmear.tally.tallies import Tallies, noted
from unsmear.tally.tally import Tally
from unsmear.tally.validate import announce


def by_observable(item: Any) -> Mapping[str, Any]:
    """Return what was read by each observable's name, which is `ONLY` if it has none."""
    return item if isinstance(item, Tallies) else {ONLY: item}


@dataclass(frozen=True)
class SavedFiles:
    """This is a dataset that was filled before: the sum of its tallies, or else each object."""

    dataset: Dataset
    sources: Sequence[Source]
    items: Sequence[Any]
    skipped: Sequence[str]


def load_saved(
    reading: DatasetReading,
    sources: Sequence[Source],
    names: Sequence[str],
    like: Templates | None,
    *,
    varied: bool,
) -> SavedFiles:
    """Load a dataset of saved objects, with the observables of these ``names`` if there are any."""
    config, load = reading.config, _loader(reading)
    if reading.region:
        raise InputError(f"{reading.name}: a control_region needs events, but this is filled")
    items, skipped = [], {}
    for source in sources:
        try:
            item = load(source)
        except InputError as error:
            if not (config.skip_bad_files and contents.is_bad(source)):
                raise
            skipped[str(source)] = str(error)
            warn(f"skipped {error}")
            continue
        names = names or list(by_observable(item))
        items.append(_as_wanted(_with_observables(item, names, source), reading, like, varied))
    if not items:
        raise InputError(f"{next(iter(skipped.values()))} (and no other file could be read)")
    if not all(isinstance(item, Tally | Tallies) for item in items):
        return SavedFiles(reading.dataset, sources, items, list(skipped))
    return SavedFiles(
        reading.dataset, sources, [noted(add_tallies(items), Provenance(skipped=skipped))], []
    )


def _loader(reading: DatasetReading) -> Callable[[Source], Any]:
    if reading.role not in (Role.SIMULATION, Role.EITHER):
        return contents.load_spectrum
    config, truth_axis = reading.config, reading.dataset.truth_axis
    if truth_axis is not None:
        config = config.model_copy(update={"truth_axis": truth_axis})
    is_smoothed = config.estimator is not None and config.estimator.name != "histogram"
    as_tally = is_smoothed or reading.role is Role.EITHER
    return functools.partial(contents.load_simulation, config=config, as_tally=as_tally)


def _with_observables(item: Any, names: Sequence[str], source: Source) -> Any:
    """Return what a file holds of the observables of these ``names``, which it must all have."""
    if not isinstance(item, Tallies):
        if ONLY not in names:
            raise InputError(
                f"{source}: holds one observable with no name, but {names[0]!r} is needed"
            )
        return item
    if ONLY in names:
        raise InputError(
            f"{source}: has the observables {', '.join(item)}; pick one, as "
            f"file.root:{next(iter(item))}"
        )
    for name in names:
        if name not in item:
            raise InputError(f"{source}: has no observable {name!r}; {suggest(name, item)}")
    return item.select(names)


def _as_wanted(item: Any, reading: DatasetReading, like: Templates | None, varied: bool) -> Any:
    """Check a saved object's variations, and drop those that it is not to have."""
    for name, own in by_observable(item).items() if varied else ():
        reading.require_variations(own, like[name] if like else None)
    if isinstance(filled := item.tally if isinstance(item, Response) else item, Tally | Tallies):
        announce(filled)
    wanted = functools.partial(reading.as_wanted, like=next(iter((like or {}).values()), None))
    if isinstance(item, Tallies):
        return item.map(wanted)
    return wanted(item) if isinstance(item, Tally) else item


def templates_of_saved(config: Config, parts: Sequence[Any]) -> Templates:
    """Return the templates of a simulation's saved parts; there are none if it has only events."""
    items = [item for part in parts for item in part.items]
    if not items:
        return {}
    is_summable = all(isinstance(item, Tally | Tallies) for item in items)
    whole = sum(items[1:], items[0]) if is_summable else items[0]
    first, templates = public(parts[0].dataset.files[0]), {}
    for name, own in by_observable(whole).items():
        if difference := contents.other_bins(own, config.of(name)):
            raise InputError(f"{first}: {difference}; leave out the bins")
        tally = own if isinstance(own, Tally) else own.tally
        if config.subdivisions not in (None, tally and tally.truth_grid.subdivisions):
            warn(
                f"{first}: subdivisions do not apply to it, as it is filled already or has no "
                "fine grid"
            )
        templates[name] = Template.of_saved(own)
    return templates
