"""How often each check fails when nothing is wrong: the data are drawn from the simulation's own
model.

Arguments: the number of trials, and then the cases to run.
"""

import sys
import warnings
from collections import defaultdict
from contextlib import suppress
from itertools import chain

import numpy as np
from common import table

import unsmear
from unsmear import Background, Pairs, Tally, checks
from unsmear.studies.toys import Toy, gaussian

EFFICIENT = gaussian(
    lambda x: np.sqrt(4 + 0.8 * x + (0.04 * x) ** 2), lambda x: 1.03 * x + 1, lambda x: 0.7 + 0 * x
)
TOY = Toy((10.0, 1500.0), lambda x: (1 + x / 45) ** -4.6, (EFFICIENT,))
WIDE, NARROW = [20, 30, 45, 65, 100, 150, 250], np.linspace(20, 400, 21)
SIMULATED, MEASURED = 30_000, 30_000


def events(count, rng, weights=False, factors=False):
    """With fakes. A tenth of the weights are negative, and the scale factors differ from event to
    event.
    """
    pairs = TOY.pairs(rng.poisson(count), rng) + Pairs(
        None, 20 + rng.exponential(25, rng.poisson(0.02 * count))
    )
    weight = np.ones(len(pairs))
    if weights:
        weight = rng.lognormal(0, 0.5, len(pairs)) * rng.choice([-1, 1], len(pairs), p=[0.1, 0.9])
    if not factors:
        return Pairs(pairs.truth, pairs.measured, weight)
    return Pairs(
        pairs.truth,
        pairs.measured,
        weight,
        measured_weight=weight * rng.uniform(0.6, 1.4, len(pairs)),
    )


def other_process(count, rng):
    return Pairs(None, 20 + rng.exponential(35, rng.poisson(count)))


def plain(rng, bins=WIDE, **options):
    simulation, data = (Tally(bins).fill(events(n, rng, **options)) for n in (SIMULATED, MEASURED))
    return simulation, data, {}


def sparse_tail(rng):
    return plain(rng, NARROW)


def weights(rng):
    return plain(rng, weights=True)


def two_weights(rng):
    return plain(rng, weights=True, factors=True)


def backgrounds(rng):
    """As much background as signal, known to 3% and from a sample a third its size."""
    simulation, data, _ = plain(rng)
    expected = MEASURED / 3
    data.fill(other_process(expected * rng.normal(1, 0.03), rng))
    sample = Tally(WIDE).fill(other_process(expected / 3, rng))
    return simulation, data, {"other": Background(sample, 0.03, scale=3)}


def dijets(rng):
    """Two jets of one true pT in each event, which a trigger keeps or loses together."""

    def tally(count):
        truth = TOY.pairs(rng.poisson(count / 2), rng).truth
        seen = np.where(rng.random(len(truth)) < 0.7, 1, np.nan)
        measured = seen * rng.normal(
            EFFICIENT.location(truth), EFFICIENT.scale(truth), (2, len(truth))
        )
        return Tally(WIDE).fill(
            Pairs(np.tile(truth, 2), measured.ravel(), event=np.tile(np.arange(len(truth)), 2))
        )

    return tally(SIMULATED), tally(MEASURED), {}


CASES = [plain, sparse_tail, weights, two_weights, backgrounds, dijets]
CHECKS = {
    "Closure": checks.closure,
    "Own truth": checks.truth_agreement,
    "Refolding": checks.refold,
    "Bottom line": checks.bottom_line,
}
FREE = unsmear.Likelihood(shape="data")
COUNTED = ["dagostini", "likelihood"]
SMOOTH = {"dagostini": "dagostini", "forward_fold": "forward_fold", "free bins": FREE}
SLOWER = 6  # the spline's analyses get one trial in so many


def trial(case, seed):
    """Each analysis's checks. The reweighted closure fits a spline for any response, so it is made
    with those.
    """
    simulation, data, others = case(np.random.default_rng([seed, CASES.index(case)]))
    response = unsmear.estimate(simulation, "histogram")
    for method in COUNTED:
        with suppress(unsmear.InputError):  # a likelihood is refused if an empty bin leaves too few
            result = unsmear.unfold(data, response, method, backgrounds=others)
            yield ("histogram", method), {name: check(result) for name, check in CHECKS.items()}
    if seed % SLOWER == 0:
        response = unsmear.estimate(simulation)
        for name, method in SMOOTH.items():
            result = unsmear.unfold(data, response, method, backgrounds=others)
            yield ("spline", name), checks.review(result).checks


def rates(found):
    row = {"Trials": len(found)}
    for name in [*CHECKS, "Reweighted closure", "Response fit", "Free bins"]:
        made = [each[name] for each in found if name in each]
        low = [check.figures["p_value"] < 0.1 for check in made if "p_value" in check.figures]
        row[name] = f"{np.mean([check.passed is False for check in made]):.1%}" if made else ""
        row[name] += f" ({np.mean(low):.0%})" if low else ""
    return row


def main(trials="240", *names):
    warnings.simplefilter("ignore", unsmear.UnsmearWarning)
    found = defaultdict(lambda: defaultdict(list))
    for case in (case for case in CASES if case.__name__ in names or not names):
        for seed in range(int(trials)):
            for analysis, outcomes in trial(case, seed):
                found[analysis][case.__name__].append(outcomes)
    rows = [
        {"Estimator": estimator, "Method": method, "Case": case} | rates(outcomes)
        for (estimator, method), by_case in found.items()
        for case, outcomes in [*by_case.items(), ("all", list(chain(*by_case.values())))]
    ]
    table("Failures in correct trials: 1% are due (and 10% of p below 0.1)", rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
