"""A response that was filled elsewhere: its three histograms, oriented, matched to each other and
checked.

Which axes of a response histogram are the truth: as the user states, as the titles tell, or else
the last.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from unsmear.exceptions import InputError, suggest, warn
from unsmear.histograms.axis import Axis
from unsmear.histograms.binning import Binning
from unsmear.histograms.convert import (
    ForeignHistogram,
    is_histogram,
    read_array,
    read_histogram,
    read_spectrum,
)
from unsmear.histograms.root import is_cpp_response, read_cpp_response
from unsmear.histograms.sumw import WeightSums
from unsmear.histograms.validate import checked_counts, weights_follow
from unsmear.histograms.validate_response import (
    TRANSPOSED,
    has_two_weights,
    refuse_excess,
    refuse_probabilities,
    refuse_swapped,
    remainder,
    with_sound_variances,
)
from unsmear.numerics.arrays import Bools, Ints

# Each pattern matches a whole word. A sure word tells by itself. A hint does beside one for the
# other level, beside the word "level", or where it is all that tells two titles apart.
_SURE = {
    "truth": (
        r"gen(?!er[ia][cl]$|uine|der|us)\w*|\w*(?<!oxy)(?<!ro)(?<!ei)gen|\w*(true|truth)\w*|thrown"
    ),
    "measured": (
        r"reco(?!il|rd|mb|ver)\w*|\w*reco?|rec(jet|pt|level)\w*|\w*meas(ured)?|detector\w*|smeared"
    ),
}
_HINTS = {
    "truth": (
        r"part(icle|on)?(level)?|\w*part|had(ron)?(level)?|ptcl|born|mc|tru|pl|sim(ulated)?|unfolded|initial"
    ),
    "measured": (
        r"det(level)?|\w*det|detected|obs(erved)?|raw|data|dl|hybrid|calo|offline|visible|vis|deposited"
    ),
}


def split_axes(axes: Sequence[Axis], truth_axis: Any) -> tuple[list[int], list[int]]:
    """The numbers of the measured axes, and those of the truth axes."""
    if not 2 <= len(axes) <= 6:
        raise InputError(
            "the response must have two axes, measured and truth, or two for each dimension, not "
            f"{len(axes)}"
        )
    if truth_axis is None:
        truth = _by_titles(axes) or _by_position(axes)
    else:
        stated = truth_axis if isinstance(truth_axis, list | tuple) else [truth_axis]
        truth = [_number(each, axes) for each in stated]
    measured = [k for k in range(len(axes)) if k not in truth]
    if not truth or not measured or len(set(truth)) < len(truth):
        raise InputError(
            f"truth_axis must name some of the response's {len(axes)} axes, each once, not "
            f"{truth_axis!r}"
        )
    return measured, truth


def has_telling_titles(axes: Sequence[Axis]) -> bool:
    """Whether the titles of axes that have the measured ones first say that they do."""
    return _by_titles(axes) is not None


def _number(axis: Any, axes: Sequence[Axis]) -> int:
    if (
        isinstance(axis, Integral)
        and not isinstance(axis, bool)
        and -len(axes) <= int(axis) < len(axes)
    ):
        return int(axis) % len(axes)
    known = {
        name: k for k in range(len(axes)) for name in (str(k), "xyz"[k : k + 1], "XYZ"[k : k + 1])
    }
    known |= {name: k for k, each in enumerate(axes) for name in (each.label, each.name)}
    known.pop("", None)
    if not isinstance(axis, str) or axis not in known:
        raise InputError(
            f"truth_axis {axis!r} is no axis of the response; {suggest(str(axis), known)}"
        )
    return known[axis]


def _by_titles(axes: Sequence[Axis]) -> list[int] | None:
    """Two axes have a convention, so titles that contradict it are refused: either may be the
    mistake.
    """
    leanings = _leanings([_words(axis) for axis in axes])
    level = 1 if 1 in leanings else 0  # if only measured axes say so, the others are the truth
    truth = [k for k, leaning in enumerate(leanings) if leaning == level]
    if not any(leanings) or len(truth) in (0, len(axes)):
        return None
    if len(axes) == 2 and truth == [0]:
        same_labels = axes[0].label == axes[1].label
        titles = " and ".join(
            repr(axis.name if same_labels else axis.label or axis.name) for axis in axes
        )
        raise InputError(
            f"by the titles {titles}, the response is transposed, with the truth on its first "
            "axis; "
            'confirm that with truth_axis="x", or overrule the titles with truth_axis="y"'
        )
    return truth if all(leanings) or 2 * len(truth) == len(axes) else None


def _leanings(titles: list[set[str]]) -> list[int]:
    """The `_leaning` of each title, by the words that not all of them have."""
    shared = set.intersection(*titles)
    own = [words - shared for words in titles]
    sure, hinted = ([_leaning(words, patterns) for words in own] for patterns in (_SURE, _HINTS))
    either = [first or second for first, second in zip(sure, hinted, strict=True)]
    opposed, one_word_apart = {1, -1} <= set(either), shared and len(set.union(*own)) == 1
    return [
        leaning
        if opposed or one_word_apart or any(word.endswith("level") for word in words)
        else by_sure_words
        for words, leaning, by_sure_words in zip(titles, either, sure, strict=True)
    ]


def _words(axis: Axis) -> set[str]:
    """Those of the name and the title, split at camelCase too."""
    return {
        word.lower()
        for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", f"{axis.name} {axis.label}")
    }


def _leaning(words: set[str], patterns: dict[str, str]) -> int:
    """1 for the truth, -1 for measured, and 0 for neither or both."""
    truth, measured = (
        any(re.fullmatch(patterns[level], word) for word in words)
        for level in ("truth", "measured")
    )
    return truth - measured


def _by_position(axes: Sequence[Axis]) -> list[int]:
    """The second half, unless the axes' ranges show that each dimension has its two levels side by
    side.
    """
    if len(axes) % 2:
        raise InputError(
            f"the response has {len(axes)} axes; say which are the truth, as in "
            f"truth_axis=[{len(axes) - 1}]"
        )
    half = len(axes) // 2
    in_halves = sum(
        _overlap(first, second) for first, second in zip(axes[:half], axes[half:], strict=True)
    )
    in_pairs = sum(
        _overlap(first, second) for first, second in zip(axes[::2], axes[1::2], strict=True)
    )
    return list(range(1, len(axes), 2) if in_pairs > in_halves + 1e-6 else range(half, len(axes)))


def _overlap(first: Axis, second: Axis) -> float:
    """The range that both cover, as a fraction of that which either does."""
    lows, highs = (
        sorted((first.edges[0], second.edges[0])),
        sorted((first.edges[-1], second.edges[-1])),
    )
    return max(highs[0] - lows[1], 0) / (highs[1] - lows[0])


_NAMES = ("the measured histogram", "the truth histogram")


@dataclass(frozen=True, eq=False)
class ResponseHistograms:
    """A response's histograms in their own bins. Cells are flat, and include the flow bins.

    Attributes
    ----------
    stored
        The response as [measured cell, truth cell].
    measured, truth
        As they were given, or else the migration's projections.
    two_weights
        Whether the migration has detector-level weights that the truth lacks. The misses may then
        be negative.
    """

    measured_bins: Binning
    truth_bins: Binning
    stored: WeightSums
    measured: WeightSums
    truth: WeightSums
    two_weights: bool

    @cached_property
    def migration(self) -> WeightSums:
        """The response without those events of its flow bins that a spectrum leaves out, as the
        spectra have the say.

        A measured histogram may be given without the events whose truth is out of range, for
        example.
        """
        rows, columns = (
            np.isin(np.arange(b.flow_size), b.inside) for b in (self.measured_bins, self.truth_bins)
        )
        short_rows = rows & _falls_short(self.measured, self.stored.total(1))
        short_columns = (
            columns & _falls_short(self.truth, self.stored.total(0)) & (not self.two_weights)
        )
        left_out = np.outer(short_rows, ~columns) | np.outer(~rows, short_columns)
        return WeightSums(*(np.where(left_out, 0, array) for array in self.stored))

    @property
    def table(self) -> WeightSums:
        """The migration, with the misses as a last row and the fakes as a last column."""
        misses = _rest(self.truth, self.migration.total(0), self.truth_bins)
        fakes = _rest(self.measured, self.migration.total(1), self.measured_bins)
        parts = zip(self.migration, misses, fakes, strict=True)
        return WeightSums(
            *(np.block([[cells, column[:, None]], [row, 0]]) for cells, row, column in parts)
        )


def _falls_short(whole: WeightSums, part: WeightSums) -> Bools:
    return remainder(whole, part)[1] | (whole.variances < (1 - 1e-12) * part.variances)


def _rest(whole: WeightSums, part: WeightSums, bins: Binning) -> WeightSums:
    """A spectrum may lack the flow bins that the response has, which is no reason for negative
    events.
    """
    rest, excess = remainder(whole, part)
    excess[bins.inside] = False
    return WeightSums(*(np.where(excess, 0, array) for array in rest))


def read_response_histograms(
    migration: Any,
    truth: Any = None,
    measured: Any = None,
    *,
    truth_axis: Any = None,
    bins: Any = None,
    measured_bins: Any = None,
) -> ResponseHistograms:
    """Read the arguments of `Response.from_histograms`. ``bins`` only give an array its edges;
    nothing is merged.
    """
    if is_cpp_response(migration) and truth is None and measured is None:
        measured, truth, migration, overflow = read_cpp_response(migration)
        if overflow:
            warn(
                "the RooUnfoldResponse uses its flow bins; here events outside the bins count as "
                "losses and fakes"
            )
    spectra = [
        read_histogram(each, name) if is_histogram(each) else each
        for each, name in zip((measured, truth), _NAMES, strict=True)
    ]
    named = [bins if measured_bins is None else measured_bins, bins]
    if is_histogram(migration):
        given, dimensions = oriented(read_histogram(migration, "the response"), truth_axis)
    else:
        given, dimensions = _of_array(
            read_array(migration, "the response"), truth_axis, spectra, named
        )
    axes = given.axes[:dimensions], given.axes[dimensions:]
    rows, columns = map(_level_bins, axes, spectra, named)
    measured, truth = (
        _fitting(*each)
        for each in zip(spectra, (rows, columns), (columns, rows), _NAMES, strict=True)
    )
    stated = truth_axis is not None
    if columns.size > rows.size and not (
        stated or measured or truth or has_telling_titles(given.axes)
    ):
        warn(
            f"the response has more truth bins ({columns}) than measured ones ({rows}); "
            f"{TRANSPOSED}"
        )

    raw = _in_cells(given, dimensions, rows, columns).at(rows.inside)
    inside, migrated_in = (
        raw.at(np.s_[:, columns.inside]),
        WeightSums(*(np.delete(a, columns.inside, 1) for a in raw)),
    )
    seen, true = measured and measured.flat.at(rows.inside), truth and truth.flat.at(columns.inside)
    refuse_probabilities(inside, true, (seen or migrated_in.total(1)).total(0))
    # Dividing each by its own bin widths would give the response other weights than the spectra.
    alike = [
        weights_follow(inside.total(k), spectrum)
        for k, spectrum in ((1, seen), (0, true))
        if spectrum
    ]
    undivided = bool(alike) and all(alike)
    given = checked_counts(given, "the response", simulated=True, undivided=undivided)
    measured, truth = (
        each and checked_counts(each, name, simulated=True, undivided=undivided)
        for each, name in zip((measured, truth), _NAMES, strict=True)
    )
    return _compared(
        rows, columns, _in_cells(given, dimensions, rows, columns), measured, truth, stated
    )


def _compared(
    rows: Binning,
    columns: Binning,
    cells: WeightSums,
    measured: ForeignHistogram | None,
    truth: ForeignHistogram | None,
    stated: bool,
) -> ResponseHistograms:
    """Check the migration against the spectra that were given."""
    seen = measured.flat if measured else cells.total(1)
    true = truth.flat if truth else cells.total(0)
    inside = cells.at(np.ix_(rows.inside, columns.inside))
    if rows.shape == columns.shape:
        refuse_swapped("measured", seen.values, cells.values, rows.inside)
        refuse_swapped("truth", true.values, cells.values.T, rows.inside)
    if measured:
        refuse_excess("measured", rows, remainder(seen.at(rows.inside), inside.total(1))[1])
        seen = with_sound_variances(
            "measured", seen, cells.at(np.s_[:, columns.inside]).total(1), rows
        )
    if truth:
        true = with_sound_variances("truth", true, cells.at(rows.inside).total(0), columns)
    two_weights = truth is not None and has_two_weights(
        inside, true.at(columns.inside), columns, stated
    )
    return ResponseHistograms(rows, columns, cells, seen, true, two_weights)


def oriented(histogram: ForeignHistogram, truth_axis: Any) -> tuple[ForeignHistogram, int]:
    """With the measured axes first, and how many those are. Labels that both levels have come in
    one order.
    """
    measured, truth = split_axes(histogram.axes, truth_axis)
    histogram = histogram.transposed(measured + truth)
    axes = list(histogram.axes)
    for k, (own, true) in enumerate(
        zip(axes, axes[len(measured) :][: len(measured)], strict=False)
    ):
        if own.categories and set(own.bin_names()) == set(true.bin_names()):
            axes[k] = replace(true, label=own.label, name=own.name)
    return histogram.rebinned(axes, "the response"), len(measured)


def _of_array(
    values: Any, truth_axis: Any, spectra: list[Any], named: list[Any]
) -> tuple[ForeignHistogram, int]:
    """Each level takes the edges of the bins named, or of its spectrum; otherwise its bins are
    numbered from 0.
    """
    if truth_axis is None and values.ndim % 2 == 0:  # numbered axes have no ranges to tell by
        truth_axis = list(range(values.ndim // 2, values.ndim))
    histogram, dimensions = oriented(ForeignHistogram.numbered(values), truth_axis)
    axes: list[Axis] = []
    for own, spectrum, bins in zip(
        (histogram.axes[:dimensions], histogram.axes[dimensions:]), spectra, named, strict=True
    ):
        shape = tuple(map(len, own))
        choices = [spectrum.axes] if isinstance(spectrum, ForeignHistogram) else []
        choices += [] if bins is None else [Binning.of(bins).axes]
        fitting = [each for each in choices if tuple(map(len, each)) == shape]
        if choices and not fitting and len(choices[0]) == len(shape):
            raise InputError(
                f"the response has shape {values.shape}, which does not fit {Binning(choices[0])}; "
                f"give it without flow bins, or {TRANSPOSED}"
            )
        axes += fitting[0] if fitting else own
    return replace(histogram, axes=tuple(axes)), dimensions


def _level_bins(axes: tuple[Axis, ...], spectrum: Any, named: Any) -> Binning:
    """One level's bins. As in RooUnfold, one axis may number the bins of a spectrum's several, or
    of those named.
    """
    several = isinstance(spectrum, ForeignHistogram) and len(spectrum.axes) > 1
    if len(axes) == 1 and several and spectrum.inside.values.size == len(axes[0]):
        return Binning(spectrum.axes)
    if len(axes) == 1 and named is not None:
        bins = Binning.of(named)
        if bins.size == len(axes[0]) and len(bins.shape) > 1:
            return bins
    return Binning(tuple(replace(axis, name="") for axis in axes))


def _fitting(spectrum: Any, bins: Binning, other: Binning, what: str) -> ForeignHistogram | None:
    """A spectrum in its level's bins."""
    if spectrum is None:
        return None
    try:
        if isinstance(spectrum, ForeignHistogram):
            return spectrum.rebinned(bins.axes, what)
        values = read_spectrum(spectrum, bins, what).values
        return ForeignHistogram.of_array(values.reshape(bins.shape, order="F"), bins.axes)
    except InputError as error:
        if bins != other and read_array(spectrum, what).size == other.size:
            raise InputError(f"{error}; {TRANSPOSED}") from None
        raise


def _in_cells(
    migration: ForeignHistogram, dimensions: int, rows: Binning, columns: Binning
) -> WeightSums:
    """As [measured cell, truth cell]."""
    shape = migration.sums.values.shape
    sizes = math.prod(shape[:dimensions]), math.prod(shape[dimensions:])
    flat = WeightSums(*(array.reshape(sizes, order="F") for array in migration.sums))
    full = rows.flow_size, columns.flow_size
    if sizes == full:
        return flat
    places = [
        np.arange(n) if n == all_ else flat_axis_cells(b)
        for n, all_, b in zip(sizes, full, (rows, columns), strict=True)
    ]
    cells = WeightSums(np.zeros(full), np.zeros(full))
    cells.values[np.ix_(*places)], cells.variances[np.ix_(*places)] = flat
    return cells


def flat_axis_cells(bins: Binning) -> Ints:
    """The cell of each bin of an axis of flat bin numbers. Its flow bins are given the first and
    the last.
    """
    return np.asarray(np.r_[0, bins.inside, bins.flow_size - 1])
