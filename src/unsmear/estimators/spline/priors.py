"""The priors of the spline's coefficients: one table, for the fit to events and to histograms.

A block without a size has it chosen from the events, and is dropped if they do not ask for it.
"""

from collections.abc import Mapping
from dataclasses import replace

from unsmear.numerics.glm import curve_blocks
from unsmear.numerics.penalised import Block

# The least bend of log s for each squared e-fold of x, as no resolution is a pure power law.
_CURVATURE = 0.002
# A sharp threshold lies anywhere in its cell, and a variation may move it.
_LEAST_AT_THRESHOLD = 0.1

_CURVE = curve_blocks(0, 0)  # events have their efficiency fitted as a curve of its own
_PRIORS = {
    # The shape's own width stands in for the mean of log s; fitting both would never settle.
    "scale": Block(0, 0.0),
    "width": Block(0, 10.0),
    "shape": Block(0),
    "drift": Block(0),
    "drift bend": Block(0),
    "edge": Block(0),
    "turn-on": Block(0),
    "tails": Block(0),
    "misses": Block(0, 10.0),
    # Like the curve's line it is never dropped, but a steeper one would only mimic a spilling tail.
    "misses slope": Block(0, 2.0),
    "misses bend": _CURVE["bend"],
    "misses steps": _CURVE["steps"],
}


def blocks_of(counts: Mapping[str, int]) -> dict[str, Block]:
    """Return the blocks that have these names and numbers of coefficients."""
    return {name: replace(_PRIORS[name], count=count) for name, count in counts.items()}


def with_least_sizes(blocks: Mapping[str, Block], e_folds: float, cut: bool) -> dict[str, Block]:
    """Return the blocks with what is always there, even if the events are too few to show it.

    The true values span ``e_folds``, and ``cut`` says whether the measured ones end at a threshold.
    """
    least = {"scale bend": _CURVATURE * e_folds**2}
    least |= dict.fromkeys(("edge", "tails"), _LEAST_AT_THRESHOLD * cut)
    return {name: replace(block, least=least.get(name, 0.0)) for name, block in blocks.items()}
