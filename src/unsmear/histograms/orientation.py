"""The truth axes of a response are those that the user or the titles name, or else the last."""

import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, suggest
from unsmear.histograms.axis import Axis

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
    """Return the numbers of the measured axes, and those of the truth axes."""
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
    """Say whether the titles confirm an order of axes that has the measured ones first."""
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
    """Return the truth axes by their titles, or None if those do not tell.

    Two axes have a convention, so titles that contradict it are refused: either may be the mistake.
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
        cause = (
            f"by the titles {titles}, the response is transposed, with the truth on its first axis"
        )
        confirm = Remedy("confirm that with {}", Setting("from_histograms", truth_axis="x"))
        overrule = Remedy("overrule the titles with {}", Setting("from_histograms", truth_axis="y"))
        raise InputError(Diagnostic(cause, confirm, overrule))
    return truth if all(leanings) or 2 * len(truth) == len(axes) else None


def _leanings(titles: list[set[str]]) -> list[int]:
    """Return the `_leaning` of each title, by the words that not all of them have."""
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
    """Return the words of an axis's name and title, split at camelCase too."""
    return {
        word.lower()
        for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", f"{axis.name} {axis.label}")
    }


def _leaning(words: set[str], patterns: dict[str, str]) -> int:
    """Return 1 for words of the truth, -1 for those of the detector, and 0 for neither or both."""
    truth, measured = (
        any(re.fullmatch(patterns[level], word) for word in words)
        for level in ("truth", "measured")
    )
    return truth - measured


def _by_position(axes: Sequence[Axis]) -> list[int]:
    """Return the second half of the axes as the truth, or every second if the ranges say so."""
    if len(axes) % 2:
        example = Setting("from_histograms", truth_axis=[len(axes) - 1])
        remedy = Remedy("say which are the truth, as in {}", example)
        raise InputError(Diagnostic(f"the response has {len(axes)} axes", remedy))
    half = len(axes) // 2
    in_halves = sum(
        _overlap(first, second) for first, second in zip(axes[:half], axes[half:], strict=True)
    )
    in_pairs = sum(
        _overlap(first, second) for first, second in zip(axes[::2], axes[1::2], strict=True)
    )
    return list(range(1, len(axes), 2) if in_pairs > in_halves + 1e-6 else range(half, len(axes)))


def _overlap(first: Axis, second: Axis) -> float:
    """Return the range that both axes cover, as a fraction of that which either does."""
    lows = sorted((first.edges[0], second.edges[0]))
    highs = sorted((first.edges[-1], second.edges[-1]))
    return max(highs[0] - lows[1], 0) / (highs[1] - lows[0])
