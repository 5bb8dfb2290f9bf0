"""A spectrum whose variances cannot be right must not spoil those of the misses and fakes."""

import hist
import numpy as np
import pytest
from support import shared

import unsmear

EDGES = np.linspace(0, 1, 6)
ROUTES = {
    "response": unsmear.Response.from_histograms,
    "tally": lambda *given: unsmear.estimate(unsmear.Tally.from_histograms(*given), "histogram"),
}


def histograms(weight):
    rng = np.random.default_rng(0)
    true = rng.random(5_000)
    seen, found = true + rng.normal(0, 0.1, len(true)), rng.random(len(true)) < 0.8
    measured = np.r_[seen[found], rng.random(500)]
    line = hist.new.Var(EDGES)
    return [
        line.Var(EDGES).Weight().fill(seen[found], true[found], weight=weight),
        hist.new.Var(EDGES).Weight().fill(true, weight=weight),
        hist.new.Var(EDGES).Weight().fill(measured, weight=weight),
    ]


def scaled_before_sumw2(histogram):
    histogram.view(flow=True).variance = histogram.values(flow=True)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("level", "weight"),
    [("truth", 24.6), ("truth", 1.3), ("truth", 0.37), ("measured", 24.6), ("measured", 25)],
)
def test_the_misses_and_fakes_get_the_variances_of_their_events(route, level, weight):
    given = histograms(weight)
    right = ROUTES[route](*given)
    scaled_before_sumw2(given[1 if level == "truth" else 2])
    with pytest.warns(unsmear.UnsmearWarning, match=f"the {level} histogram's variances"):
        mended = ROUTES[route](*given)
    for name in ("efficiency", "fakes", "matrix"):
        found, expected = getattr(mended, name), getattr(right, name)
        np.testing.assert_allclose(found.values(), expected.values())
        np.testing.assert_allclose(found.variances(), expected.variances())


@pytest.mark.parametrize(("which", "weight"), [(0, 0.37), (1, 25)])
def test_what_cannot_be_told_from_other_faults_is_warned_of(which, weight):
    given = histograms(weight)
    scaled_before_sumw2(given[which])
    with pytest.warns(unsmear.UnsmearWarning, match="variances"):
        unsmear.Response.from_histograms(*given)


def test_a_real_efficiency_has_its_binomial_error():
    stored = np.load(shared("public/cms_zpt_mm_dy2.npz"))

    def read(values, variances):
        axes = [hist.axis.Variable(stored["x_edges"]) for _ in values.shape]
        return hist.Hist(*axes, storage="weight", data=np.stack([values, variances], -1))

    migration = read(stored["values"], stored["variances"])
    with pytest.warns(unsmear.UnsmearWarning, match="scaled before Sumw2"):
        response = unsmear.Response.from_histograms(
            migration, read(stored["truth"], stored["truth_variances"])
        )
    weight = migration.variances().sum(0) / migration.values().sum(0)
    efficiency, events = response.efficiency.values(), stored["truth"][1:-1] / weight
    binomial = efficiency * (1 - efficiency) / events
    np.testing.assert_allclose(response.efficiency.variances(), binomial, rtol=0.02)
