"""Methods and estimators that are written outside the package."""

from dataclasses import dataclass

import numpy as np
import pytest
import toy

import unsmear
from unsmear import Background, Bootstrap, InputError, Method, Solution, checks, unfold

BINS = toy.EDGES[::2]
RESPONSE, DATA = toy.response(bins=BINS), toy.tally(seed=1, bins=BINS)
OTHERS = {
    "backgrounds": {"top": Background(np.full(5, 30.0), 0.2)},
    "variations": {"other": toy.response(seed=2, bins=BINS)},
    "simulation": Bootstrap(20),
}


class Iteration(Method):
    """D'Agostini's, in a plain class."""

    def __init__(self, steps=3):
        self.steps, self._calls = steps, []

    def solve(self, model):
        matrix, values = model.detector.matrix, model.detector.truth
        for _ in range(self.steps):
            values = values * (model.signal / (matrix @ values) @ matrix) / matrix.sum(0)
        return Solution(values)


@dataclass(frozen=True)
class Inversion(Method):
    name = "svd"  # which is also one of the package's
    factor: float = 1.0

    def solve(self, model):
        return Solution(self.factor * np.linalg.solve(model.detector.matrix, model.signal))


def method_of(function):
    return type("Mine", (Method,), {"solve": lambda self, model: function(model)})


@pytest.mark.parametrize(
    ("own", "ours"), [(Iteration(), unsmear.DAgostini(3)), (Inversion, unsmear.LeastSquares())]
)
def test_values_alone_give_every_error_and_check(own, ours):
    found, expected = (
        checks.review(unfold(DATA, RESPONSE, method, **OTHERS)) for method in (own, ours)
    )
    assert list(found.covariances) == ["data", "simulation", "top", "other"]
    for name, covariance in expected.covariances.items():
        np.testing.assert_allclose(
            found.covariances[name].values(), covariance.values(), rtol=1e-4, err_msg=name
        )
    for limit, wanted in zip(found.intervals(0.9), expected.intervals(0.9), strict=True):
        np.testing.assert_allclose(limit.values(), wanted.values(), rtol=1e-6)
    for name, check in expected.checks.items():
        assert found.checks[name].passed is check.passed is not None
        for key, figure in check.figures.items():
            assert found.checks[name].figures[key] == pytest.approx(figure, rel=1e-3, abs=1e-6), (
                name,
                key,
            )


def test_the_simulation_is_bootstrapped_by_default():
    assert unfold(DATA, RESPONSE, Inversion()).settings["simulation"]["name"] == "bootstrap"
    with pytest.raises(InputError, match="not available for this method"):
        unfold(DATA, RESPONSE, Inversion(), simulation="linear")


def test_the_model_is_given_before_anything_is_subtracted():
    model = unfold(DATA, RESPONSE, Inversion(), **OTHERS).model
    np.testing.assert_array_equal(model.observed.values, DATA.measured.values())
    np.testing.assert_allclose(
        model.signal, (DATA.measured.values() - 30) * (1 - RESPONSE.fake_fraction.values())
    )
    inside = (model.fine.edges[:-1] >= 100) & (model.fine.edges[1:] <= 300)
    np.testing.assert_array_equal(
        model.fine.sums.values[inside].reshape(5, -1).sum(1), model.observed.values
    )
    assert model.variations["other"].up.detector is OTHERS["variations"]["other"].detector


def test_derivatives_take_no_count_below_zero():
    exact = unsmear.Response.from_matrix(np.eye(2), [1, 1], [0, 1, 2])
    root = method_of(lambda model: Solution(np.sqrt(model.signal) ** 2))
    np.testing.assert_allclose(unfold([0, 9], exact, root).spectrum.variances(), [1, 9])


def test_an_error_in_a_method_arrives_as_itself():
    with pytest.raises(ZeroDivisionError):
        unfold(DATA, RESPONSE, method_of(lambda model: 1 / 0))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda model: model.signal, r"must return Solution\(values\)"),
        (lambda model: Solution(model.signal[1:]), "5 truth bins"),
        (lambda model: Solution(model.signal * np.nan), "NaN"),
        (lambda model: Solution(model.signal, by_data=np.ones(5)), "by_data of shape"),
        (lambda model: Solution(np.full(5, model.fine.sums.values.sum() / 4)), "reads model.fine"),
    ],
)
@pytest.mark.filterwarnings("ignore:the refolded")
def test_what_would_give_wrong_errors_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        unfold(DATA, RESPONSE, method_of(function))


@pytest.mark.parametrize("array", [lambda model: model.detector.truth, lambda model: model.signal])
def test_a_method_cannot_spoil_its_inputs(array):
    with pytest.raises(ValueError, match="read-only"):
        unfold(DATA, RESPONSE, method_of(lambda model: array(model).fill(0)))


@pytest.mark.filterwarnings("ignore:the refolded")
def test_a_method_that_forgets_the_backgrounds():
    forgetful = method_of(
        lambda model: Solution(np.linalg.solve(model.detector.matrix, model.observed.values))
    )
    with pytest.warns(unsmear.UnsmearWarning, match="does not depend on the background 'top'"):
        unfold(DATA, RESPONSE, forgetful, **OTHERS)


def test_a_free_background_needs_a_fit():
    with pytest.raises(InputError, match="cannot fit the free background 'top'"):
        unfold(DATA, RESPONSE, backgrounds={"top": Background(np.ones(5), free=True)})


class Counting(unsmear.Estimator):
    def __init__(self):
        self.note = "mine"

    def fit(self, simulation):
        return unsmear.Estimate(simulation.counts.matrix, simulation.counts.truth.values)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        (Iteration(2), {"name": "Iteration", "steps": 2}),
        (Inversion(), {"name": "svd", "factor": 1}),
    ],
)
def test_a_file_loads_without_the_users_classes(method, settings, tmp_path):
    response = unsmear.estimate(RESPONSE.tally, Counting())
    result = checks.review(unfold(DATA, response, method, simulation=Bootstrap(5))).cross_section(
        2.0
    )
    unsmear.save(tmp_path / "a.root", result)
    unsmear.save(tmp_path / "b.root", unsmear.load(tmp_path / "a.root"))
    loaded = unsmear.load(tmp_path / "b.root")
    assert not isinstance(loaded.method, Iteration | Inversion | unsmear.SVD)
    assert (loaded.settings["method"], loaded.settings["estimator"]) == (
        settings,
        {"name": "Counting", "note": "mine"},
    )
    assert (loaded.spectrum, loaded.intervals(), repr(loaded)) == (
        result.spectrum,
        result.intervals(),
        repr(result),
    )
    assert unfold(
        DATA, loaded.response, method, simulation=False
    ).spectrum.values() == pytest.approx(result.counts.spectrum.values())
    assert "a user's own" in checks.review(loaded).checks["Closure"].note
    with pytest.raises(InputError, match="estimator Counting is a user's own"):
        unfold(DATA, loaded.response)
