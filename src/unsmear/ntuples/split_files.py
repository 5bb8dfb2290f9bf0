"""The generated sum of a split NanoAOD file is right only if all of its parts are added, once.

nanoAOD-tools give the first part the whole ``Runs`` and ``LuminosityBlocks`` trees, and the later
parts empty ones. Other tools copy those trees into every part. No part can tell alone, and parts
may be read in different jobs, so each leaves a `Part` in the provenance, and the sum is checked.
"""

import hashlib
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from unsmear.events.provenance import Provenance
from unsmear.exceptions import Diagnostic, InputError, warn

_BY_CHANCE = 1e-6
"""A skim is not taken for a missing part unless it would leave such a gap more seldom than this."""
_SHORT_BLOCKS = 2
"""So many luminosity blocks of a gap may be the short ends of the jobs that generated them."""


class Part(NamedTuple):
    """A part is what one file's other trees say, if they list other events than it has."""

    name: str
    entries: int
    runs: Sequence[Sequence[Any]]
    """A digest of each row of its Runs tree, with that row's count. A later part has none."""
    is_distinctive: bool
    """Whether its weights vary so freely that no other events could have the same sums."""
    listing: str | None
    """A digest of the luminosity blocks that it lists, or None if it lists none."""
    before: int
    """How many of those blocks come before its first event's."""
    spanned: int
    """How many of them lie from its first event's to its last one's."""
    awaited: Sequence[int]
    """The listed blocks from that of its last event on, in which any later parts lie."""
    ends: Sequence[int]
    """The blocks of its first and last event, if they are known."""


def digest(values: object) -> str:
    """Return a short text by which equal plain values are known again."""
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]


def require_all_parts(provenance: Provenance) -> None:
    """Refuse a sample whose generated sum counts events twice, and warn if it may lack a part."""
    if provenance.skimmed < 0:
        cause = (
            f"the files have {-provenance.skimmed:,} more events than their Runs trees "
            "say were generated, as when the first part of a split file is missing; they are "
            "normalised to their own weights, which is wrong if they are a skim"
        )
        warn(Diagnostic(cause, "give all the parts"))
    elif provenance.generated_weights != provenance.sum_weights:
        parts = [Part(**record) for record in (provenance.parts or {}).values()]
        findings = [*_copies(parts)] or [*_without_first(parts), *_with_gaps(parts)]
        for finding in findings[:1]:
            warn(finding)


def _copies(parts: Sequence[Part]) -> Iterator[Diagnostic]:
    """Refuse a row of the Runs tree that comes twice, or yield a warning if that may be chance."""
    holders: dict[tuple[str, int], list[Part]] = defaultdict(list)
    for part in parts:
        for row, count in part.runs:
            holders[row, count].append(part)
    remedies = "keep each row of that tree in one file only", "scale the tally with Tally.scaled"
    for (_, count), sharing in holders.items():
        if len(sharing) == 1:
            continue
        names = " and ".join(list(dict.fromkeys(part.name for part in sharing))[:2])
        found = f"the same generated sums are {len(sharing)} times in the Runs trees"
        if any(part.is_distinctive for part in sharing):
            cause = (
                f"cannot scale to a cross section: {found} of {names}, as when a tool copies that "
                "tree into each part of a file, so the yield would be too low"
            )
            raise InputError(Diagnostic(cause, *remedies))
        # Files of equal size with equal weights have equal sums, but other luminosity blocks.
        are_apart = len(set(map(id, sharing))) == len(sharing)
        is_one_listing = len({part.listing for part in sharing}) == 1
        if are_apart and is_one_listing and sum(part.entries for part in sharing) <= count:
            cause = (
                f"{found} of {names}; if those are parts of one file, and not skims of equally "
                "large ones, the yield is too low"
            )
            yield Diagnostic(cause, *remedies)


def _without_first(parts: Sequence[Part]) -> Iterator[Diagnostic]:
    """Yield a warning for each later part whose luminosity blocks no first part awaits."""
    firsts = [part for part in parts if part.runs]
    if any(part.listing is None for part in firsts):
        return
    awaited = {block for part in firsts for block in part.awaited}
    for part in parts:
        if not part.runs and part.ends and awaited.isdisjoint(part.ends):
            cause = (
                f"{part.name} is a later part of a split file, and the first part, which has its "
                "generated sum, is missing, so the yield is too high"
            )
            yield Diagnostic(cause, "give all the parts")


def _with_gaps(parts: Sequence[Part]) -> Iterator[Diagnostic]:
    """Yield a warning for each file that lists a long row of blocks in which no part has events."""
    later = [part for part in parts if part.entries and not part.runs]
    if not all(part.ends for part in later):
        return
    last_blocks = defaultdict(list)
    for part in later:
        last_blocks[part.ends[0]].append(part.ends[1])
    for part in parts:
        place = {block: index for index, block in enumerate(part.awaited)}
        is_empty = np.arange(len(part.awaited)) > 0
        for block, start in place.items():
            for last in last_blocks.get(block, ()):
                is_empty[start : place.get(last, len(is_empty)) + 1] = False
        gaps = (len(list(row)) for empty, row in itertools.groupby(is_empty) if empty)
        gap = max([part.before, *gaps])
        if gap <= _SHORT_BLOCKS or not part.entries:
            continue
        # A skim keeps events anywhere, so each would have had this chance to miss the gap.
        elsewhere = part.spanned / (part.spanned + gap - _SHORT_BLOCKS)
        if (part.before + len(part.awaited)) * elsewhere**part.entries < _BY_CHANCE:
            cause = (
                f"{part.name} counts the generated events of {gap:,} luminosity blocks in a row of "
                "which no file has an event, as when a part of a split file is missing or "
                "a job was cut short, so the yield is too low"
            )
            yield Diagnostic(cause, "give all the parts")
