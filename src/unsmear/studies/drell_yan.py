"""The Drell-Yan study repeats section 6 of the paper on one split of a sample."""

from typing import Any

import numpy as np

from unsmear.estimators.estimate import estimate
from unsmear.events.pairs import Pairs
from unsmear.exceptions import InputError, quietly
from unsmear.numerics.arrays import ratio
from unsmear.settings import describe, require_count, require_seed
from unsmear.studies.trials import paper_estimators
from unsmear.tally.tally import Tally
from unsmear.unfolding.method import Method
from unsmear.unfolding.methods.dagostini import DAgostini
from unsmear.unfolding.methods.tikhonov import Tikhonov
from unsmear.unfolding.unfold import unfold

EDGES = np.linspace(20, 400, 41)
METHODS: dict[str, Method] = {
    "tikhonov_1e-07": Tikhonov(1e-7),
    "dagostini_20": DAgostini(20, "flat"),
}


def drell_yan(pairs: Pairs, *, mc_events: int = 100_000, seed: int | None = None) -> dict[str, Any]:
    """Repeat the paper's Drell-Yan study, and return each estimator's matrix and spectra.

    Parameters
    ----------
    pairs
        Leading jets. Only those that pass at both levels are used.
    mc_events
        So many of the first are the simulation, and the rest the data.
    seed
        If given, the pairs are shuffled first.

    References
    ----------
    Zhu, Marini, Kuusela and Wasserman, Response Matrix Estimation in Unfolding Differential Cross
    Sections, section 6.
    """
    require_count(mc_events, "mc_events", 100, 10**9)
    pairs = pairs[~np.isnan(pairs.truth + pairs.measured)]
    if len(pairs) <= mc_events:
        raise InputError(
            f"only {len(pairs):,} events pass at both levels, which leaves no data after "
            f"{mc_events:,} for the simulation; add files, or lower mc_events"
        )
    if seed is not None:
        pairs = pairs[np.random.default_rng(require_seed(seed)).permutation(len(pairs))]
    simulation, data = Tally(EDGES).fill(pairs[:mc_events]), Tally(EDGES).fill(pairs[mc_events:])
    truth, estimators = data.truth.values(), {}
    with quietly():
        responses = {
            name: estimate(simulation, each) for name, each in paper_estimators(100.0).items()
        }
        responses["full_histogram"] = full = estimate(simulation + data, "histogram")
        for name, response in responses.items():
            solutions = {
                key: unfold(data, response, method, errors=False).unfolded.values
                for key, method in METHODS.items()
            }
            estimators[name] = {
                "matrix": response.detector.matrix,
                "rms_from_full_histogram": np.sqrt(
                    np.mean((response.detector.matrix - full.detector.matrix) ** 2)
                ),
                "unfolded": {
                    key: {"solution": x, "ratio": ratio(x, truth)} for key, x in solutions.items()
                },
            }
    settings = {"mc_events": mc_events, "data_events": len(pairs) - mc_events, "seed": seed}
    return dict(
        describe({"settings": settings, "edges": EDGES, "truth": truth, "estimators": estimators})
    )
