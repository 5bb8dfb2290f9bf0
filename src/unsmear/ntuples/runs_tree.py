"""NanoAOD's ``Runs`` tree gives the generated sums of a file that is a skim, or a part of another.

Each row of that tree has ``genEventCount`` and ``genEventSumw`` of the events as they were
generated, and for each set of weights the ratios Σ genWeight × weight[i] / genEventSumw. Some
versions end these names with ``_``. When nanoAOD-tools split a file, the first part gets the whole
tree and the others an empty one, so that only the sum over all parts means anything.
"""

import dataclasses
import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from unsmear.events.pairs import Pairs, Selected, each_pairs
from unsmear.events.provenance import Provenance
from unsmear.events.urls import public
from unsmear.exceptions import InputError
from unsmear.ntuples.paths import blamed_on
from unsmear.ntuples.readers import TREE_CLASSES, EventFile, Span
from unsmear.ntuples.split_files import Part, digest
from unsmear.numerics.arrays import Floats

RUNS, BLOCKS, GENERATOR = "Runs", "LuminosityBlocks", "genWeight"
_BLOCK = "luminosityBlock"
WEIGHT_SETS = {
    "LHEScaleWeight": "LHEScaleSumw",
    "LHEPdfWeight": "LHEPdfSumw",
    "PSWeight": "PSSumw",
    "LHEReweightingWeight": "LHEReweightingSumw",
}
_SCALES, _CENTRAL = 9, 4  # in the usual 3 × 3 set of scales, the middle one is the nominal
# No set of uncertainties moves the total by half, while two files' ratios add to 2.
_SUMMED_RATIOS = 1.5
_MANY_WEIGHTS = 10

Factors = tuple[str, ...] | None


def about_central(member: Floats, central: Floats) -> Floats:
    """Return the factor 1 + w − c, by which a set's member w differs from its central one c.

    The factor is linear in both, so it holds for single events and for their generated sums. Some
    CMS samples store all of a set halved or doubled; a c of exactly ½ or 2 is taken out.
    """
    is_rescaled = (np.abs(central - 0.5) < 1e-4) | (np.abs(central - 2) < 4e-4)
    return np.asarray(1 + (member - central) / np.where(is_rescaled, central, 1))


@dataclass(frozen=True)
class Skim:
    """A skim says what a file stands for, and what it still has."""

    entries: int
    dropped: int
    """The generated events less the entries. It is negative for a later part of a split file."""
    generated: Mapping[Factors, float]
    """The sum of each weight that the tree knows, by its sorted factors."""
    kept: float
    """The sum of the generator's weights in the file.

    Without that branch, each event is taken to have the mean.
    """
    parts: Mapping[str, Mapping[str, Any]] | None = None
    """The file's `Part` as the provenance keeps it, under the file's UUID."""

    def restored(self, pairs: Pairs, span: Span) -> Pairs:
        """Return a chunk's pairs and variations, with the chunk's share of the generated sums."""
        cautions = []

        def with_sums(one: Pairs) -> Pairs:
            read = one.provenance
            has_nominal_sum = read.sum_weights == pairs.provenance.sum_weights
            is_unchanged = read.weight_factors is None and has_nominal_sum
            if self._sum_of(read) is None and not is_unchanged and self.dropped > 0:
                cautions.append(_estimated(read.weight_factors))
            return one.with_provenance(self._provenance(read, span))

        varied = {name: variation.map(with_sums) for name, variation in pairs.variations.items()}
        nominal = with_sums(pairs).with_variations(varied)
        notes = Provenance(cautions=tuple(cautions), parts=self.parts)
        return nominal.with_provenance(nominal.provenance + notes)

    def counted_elsewhere(self) -> "Skim":
        """Return the skim for a second tree of the same file, whose sums must not count again."""
        return Skim(self.entries, 0, dict.fromkeys(self.generated, 0.0), self.kept)

    def _sum_of(self, read: Provenance) -> float | None:
        """Return the generated sum of the weight that was read, if the tree knows it."""
        if read.weight_factors is None:
            return None
        factors, whole = tuple(sorted(read.weight_factors)), self.generated[GENERATOR,]
        if factors in self.generated:
            return self.generated[factors]
        others = [factor for factor in factors if factor != GENERATOR]
        shifted = len(factors) == 2 and re.fullmatch(r"(\w+)(\[\d+\])-(\[\d+\])", "*".join(others))
        if not shifted:
            return None
        keys = [_key(shifted[1] + index) for index in (shifted[2], shifted[3])]
        if not all(key in self.generated for key in keys):
            return None
        member, central = (np.array(self.generated[key] / (whole or 1)) for key in keys)
        return whole * float(about_central(member, central))

    def _provenance(self, read: Provenance, span: Span) -> Provenance:
        start, stop, entries = (*span, self.entries) if self.entries else (0, 1, 1)
        share = (stop - start) / entries
        skimmed = self.dropped * stop // entries - self.dropped * start // entries
        whole, known = self.generated[GENERATOR,], self._sum_of(read)
        if known is not None:
            total = share * known
        elif self.kept:
            # The dropped events are taken to weigh, relative to the generator, as the kept ones.
            total = read.sum_weights * whole / self.kept
        else:
            total = share * whole
        return dataclasses.replace(read, skim_sums=(read.sum_weights, total), skimmed=skimmed)


def restored(selected: Selected, skim: Skim | None, span: Span) -> Selected:
    """Return what was selected in a chunk, with its share of the sums if the file is a skim."""
    if skim is None:
        return selected
    return each_pairs(selected, lambda pairs: skim.restored(pairs, span))


def _key(factor: str) -> Factors:
    return tuple(sorted([GENERATOR, factor]))


def _estimated(factors: Factors) -> str:
    names = sorted({factor.partition("[")[0] for factor in factors or ()} - {GENERATOR})
    weight = " × ".join(names) or "a variation's weight"
    return (
        f"the files are skimmed, and their Runs tree has no usable sum for {weight}; "
        "it is estimated from the events that are left, so that weight's effect on the skim's "
        "efficiency is lost"
    )


def read_skim(file: EventFile) -> Skim | None:
    """Return a file's skim, or None if it has no ``Runs`` tree or just the events that it lists."""
    with blamed_on(file.path):
        runs = _tree_beside(file, RUNS)
        if runs is None or not _spellings(runs, "genEventSumw"):  # as in collision data
            return None
        counts, sums = (_rows(runs, column) for column in ("genEventCount", "genEventSumw"))
        count = sum(counts) if counts or not sums else None
        if count == file.entries:
            return None
        if not np.isfinite(sums).all():
            raise InputError(
                "has a genEventSumw in its Runs tree that is not a number; make the file again"
            )
        whole, has_weights = float(sum(sums)), GENERATOR in file.columns
        weights = _first(file, GENERATOR, file.entries)
        kept = float(np.sum(weights, dtype=float))
        if count is None:
            # Without a count, only the sums can tell, to genWeight's single precision.
            if not has_weights or np.isclose(kept, whole, rtol=1e-5, atol=0):
                return None
            count = max(round(file.entries * whole / (kept or np.inf)), file.entries + 1)
        if not has_weights:
            kept = whole * file.entries / (count or 1)
        generated: dict[Factors, float] = {(): float(count), (GENERATOR,): whole}
        for weight, ratios in _weight_ratios(file, runs).items():
            totals = np.asarray(sums) @ ratios
            generated |= {_key(f"{weight}[{k}]"): float(total) for k, total in enumerate(totals)}
        part = _part(file, runs, counts or [0] * len(sums), weights)
        key = digest((file.directory.file.hex_uuid, posixpath.dirname(file.tree or "")))
        return Skim(file.entries, int(count) - file.entries, generated, kept, {key: part._asdict()})


def _tree_beside(file: EventFile, name: str) -> Any:
    """Return the tree of this name in the folder of the file's events, or None."""
    path = posixpath.join(posixpath.dirname(file.tree or ""), name)
    classes = {} if file.directory is None else file.directory.classnames(cycle=False)
    return file.directory[path] if classes.get(path) in TREE_CLASSES else None


def _part(file: EventFile, runs: Any, counts: list[int], weights: Floats) -> Part:
    """Return what is needed to tell whether a sample has all of this file's fellow parts, once."""
    sums = _rows(runs, "genEventSumw")
    sets = [rows for column in WEIGHT_SETS.values() if (rows := _rows(runs, column))]
    whole_rows = zip(counts, sums, *sets, strict=True)
    digests = [[digest(row), int(row[0])] for row in whole_rows if row[1]]
    # Ratios that are placeholders are whole numbers, or halves.
    has_free_ratios = any(2 * ratio % 1 > 0 for rows in sets for row in rows for ratio in row)
    has_free_weights = len(np.unique(np.abs(weights))) > max(len(weights) / 2, _MANY_WEIGHTS)

    # A simulation has one run, so its blocks are known by their numbers alone.
    own = _first(file, _BLOCK, file.entries)
    blocks = _tree_beside(file, BLOCKS)
    listed = [] if blocks is None else list(dict.fromkeys(_rows(blocks, _BLOCK)))
    has_events = set(np.unique(own).tolist())
    is_listed = bool(listed) and _BLOCK in file.columns and has_events <= {*listed}
    places = [place for place, block in enumerate(listed) if is_listed and block in has_events]
    first, last = (places[0], places[-1]) if places else (0, 0)
    return Part(
        name=posixpath.basename(public(file.path)),
        entries=file.entries,
        runs=digests,
        is_distinctive=bool(has_free_ratios or has_free_weights),
        listing=digest(listed) if is_listed else None,
        before=first,
        spanned=last - first + 1,
        awaited=listed[last:] if is_listed else [],
        ends=[*own[:1].tolist(), *own[-1:].tolist()],
    )


def _weight_ratios(file: EventFile, runs: Any) -> dict[str, Floats]:
    """Return the ratios, as [run, member], of each set that every run has alike.

    Some releases merged n files by adding their ratios. The central scale shows n, as it changes no
    weight. Where that is absent, a set whose ratios seem to be added up is left out.
    """
    ratios = {}
    for weight, column in WEIGHT_SETS.items():
        rows = _rows(runs, column)
        if len(set(map(len, rows))) == 1 and rows[0] and np.isfinite(rows).all():
            ratios[weight] = np.array(rows, float)
    scales = ratios.get("LHEScaleWeight")
    if scales is None or scales.shape[1] != _SCALES:
        typical = {weight: np.median(own, axis=1).max() for weight, own in ratios.items()}
        return {weight: own for weight, own in ratios.items() if typical[weight] < _SUMMED_RATIOS}
    first = _first(file, "LHEScaleWeight", 1).tolist()
    central = first[0][_CENTRAL] if first and len(first[0]) == _SCALES else 1.0
    merged = np.maximum(np.rint(scales[:, [_CENTRAL]] / (central or 1.0)), 1)
    return {weight: own / merged for weight, own in ratios.items()}


def _spellings(runs: Any, column: str) -> list[str]:
    columns = runs.keys()  # an RNTuple has no "in"
    return [name for name in (column, f"{column}_") if name in columns]


def _rows(runs: Any, column: str) -> list[Any]:
    """Return a column's rows under either spelling, and none if it is not there."""
    spellings = [runs[name].array().tolist() for name in _spellings(runs, column)]
    # A merge of both versions has both columns, each with zeros in the other's rows.
    return [next((value for value in row if value), row[0]) for row in zip(*spellings, strict=True)]


def _first(file: EventFile, column: str, entries: int) -> Any:
    if column not in file.columns:
        return np.empty(0)
    values = file.load(file.columns[column], (0, min(entries, file.entries)))
    return values if values.ndim > 1 else np.asarray(values)
