"""Estimators that are written outside the package."""

import runpy
from dataclasses import dataclass

import numpy as np
import pytest
import toy
from scipy import stats
from support import REPO

import unsmear
from unsmear import InputError, checks, estimate
from unsmear.response.detector import Estimate
from unsmear.response.estimator import Estimator
from unsmear.response.kernel import FittedKernel


class Counting(Estimator):
    """Not a dataclass, and with an argument that has no default."""

    def __init__(self, factor):
        self.factor = factor

    def fit(self, simulation):
        return Estimate(
            self.factor * simulation.counts.matrix, simulation.counts.truth.values, details={"a": 1}
        )


@dataclass(frozen=True)
class Returning(Estimator):
    make: object

    def fit(self, simulation):
        return self.make(simulation.counts)


def test_it_unfolds_with_a_bootstrap_and_is_checked():
    data, response = toy.tally(seed=1), estimate(toy.tally(), Counting(1.0))
    ours = unsmear.unfold(data, response, simulation=unsmear.Bootstrap(200))
    counted = unsmear.unfold(data, toy.response())
    np.testing.assert_allclose(ours.spectrum.values(), counted.spectrum.values())
    errors = [toy.errors(result.covariances["simulation"]) for result in (ours, counted)]
    np.testing.assert_allclose(*errors, rtol=4 / np.sqrt(2 * 200))
    assert checks.closure(ours).passed
    assert (
        checks.compare_estimators(toy.tally(), {"good": Counting(1.0), "bad": Counting(0.8)}).best
        == "good"
    )
    assert checks.goodness_of_fit(estimate(toy.tally(), Counting(0.8))).p_value < 1e-9


@pytest.mark.parametrize(
    "use", [estimate, lambda tally, estimator: checks.compare_estimators(tally, [estimator])]
)
def test_its_errors_reach_the_user_as_themselves(use):
    with pytest.raises(KeyError, match="mine"):
        use(toy.tally(), Returning(lambda counts: {}["mine"]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda counts: counts.matrix, "must return Estimate"),
        (lambda counts: Estimate(counts.matrix[1:], counts.truth.values), r"shape \(9, 10\)"),
        (lambda counts: Estimate(counts.matrix * np.nan, counts.truth.values), "not finite"),
    ],
)
def test_a_useless_estimate_is_refused(make, message):
    with pytest.raises(InputError, match=f"Returning estimator.*{message}"):
        estimate(toy.tally(), Returning(make))


def test_its_complaints_are_warnings():
    with pytest.warns(unsmear.UnsmearWarning, match="^too rough$"):
        estimate(
            toy.tally(),
            Returning(lambda c: Estimate(c.matrix, c.truth.values, complaints="too rough")),
        )


def test_a_kernel_needs_only_its_density():
    class Gaussian(FittedKernel):
        def density(self, y, x):
            return stats.norm.pdf(y, x, 3.0)

    edges = np.array([50.0, 99, 104, 300])
    found, modes = Gaussian().probabilities(np.array([100.0]), np.array([2.0]), edges)
    exact = np.diff(stats.norm.cdf(edges, np.linspace(98, 102, 2001)[1::2, None], 3.0)).mean(0)
    np.testing.assert_allclose(found[0], exact, atol=5e-4)
    assert modes is None


def test_the_example(capsys):
    runpy.run_path(str(REPO / "examples" / "own_estimator.py"))
    assert "GaussianResolution" in capsys.readouterr().out


def test_it_is_told_that_a_replica_is_twice_as_noisy():
    seen = []

    class Listening(Counting):
        def fit(self, simulation):
            seen.append(simulation.dispersion)
            return super().fit(simulation)

    unsmear.unfold(
        toy.tally(seed=1), estimate(toy.tally(), Listening(1.0)), simulation=unsmear.Bootstrap(3)
    )
    assert seen == [1, 2, 2, 2]


def test_it_may_keep_the_nominals_choices_for_a_variation():
    class Keeping(Counting):
        def fit_variation(self, simulation, nominal):
            return Estimate(simulation.counts.matrix, nominal.truth)

    pairs = toy.pairs()
    varied = unsmear.Pairs(pairs.truth, pairs.measured, variations={"half": pairs[::2]})
    response = estimate(unsmear.Tally(toy.EDGES).fill(varied), Keeping(1.0))
    np.testing.assert_array_equal(
        response.variations["half"][0].truth.values(), response.truth.values()
    )


def test_a_file_loads_without_its_class(tmp_path):
    response = estimate(toy.tally(), Counting(0.9))
    unsmear.save(tmp_path / "response.root", response)
    loaded = unsmear.load(tmp_path / "response.root")
    assert (loaded.estimator.name, loaded.details, loaded.matrix) == (
        "Counting",
        {"a": 1},
        response.matrix,
    )
    assert not isinstance(loaded.estimator, Counting)
