"""How often the goodness of fit, and the spline's own test, reject a spline whose model is right.

The argument is the number of simulations for each kind of weights.
"""

import sys
import warnings

import numpy as np
from common import table

import unsmear
from unsmear.studies.toys import Toy, gaussian

EDGES, EVENTS = np.linspace(100, 300, 21), 15_000
TOY = Toy(
    tuple(EDGES), lambda x: x**-3.0, (gaussian(lambda x: 0.06 * x, share=lambda x: 0.9 - 20 / x),)
)


def residual(pairs):
    return np.nan_to_num((pairs.measured / pairs.truth - 1) / 0.06)


# Each gives the weight and the scale factor.
WEIGHTS = {
    "Equal": lambda pairs, rng: (1, 1),
    "Log-normal, of width 1": lambda pairs, rng: (rng.lognormal(0, 1, EVENTS), 1),
    "15% negative": lambda pairs, rng: (np.where(rng.random(EVENTS) < 0.15, -1, 1), 1),
    "Falling with the truth": lambda pairs, rng: (pairs.truth**-3, 1),
    "Rising with the residual": lambda pairs, rng: (np.exp(0.3 * residual(pairs)), 1),
    "Scale factors of 1.3 ± 0.2": lambda pairs, rng: (
        rng.lognormal(0, 0.3, EVENTS),
        rng.normal(1.3, 0.2, EVENTS),
    ),
}


def trial(weights, rng):
    pairs = TOY.pairs(EVENTS, rng)
    weight, factor = weights(pairs, rng)
    weighted = unsmear.Pairs(
        pairs.truth,
        pairs.measured,
        weight * pairs.weight,
        measured_weight=weight * factor * pairs.weight,
    )
    response = unsmear.estimate(unsmear.Tally(EDGES).fill(weighted))
    p_value = unsmear.checks.goodness_of_fit(response).p_value
    return p_value < 0.01, p_value < 0.1, any(response.details["counted_share"])


def main(trials="250"):
    warnings.simplefilter("ignore", unsmear.FitWarning)
    rng = np.random.default_rng(0)
    rates = {
        name: np.mean([trial(each, rng) for _ in range(int(trials))], axis=0)
        for name, each in WEIGHTS.items()
    }
    rates["All"] = np.mean(list(rates.values()), axis=0)
    rows = [
        {
            "Weights": name,
            "p < 0.01": f"{rare:.1%}",
            "p < 0.1": f"{common:.1%}",
            "Moved to the counts": f"{moved:.1%}",
        }
        for name, (rare, common, moved) in rates.items()
    ]
    table(f"False alarms in {trials} simulations of {EVENTS:,} events", rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
