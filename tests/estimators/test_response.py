"""The response's own quantities, and responses from histograms as people have them."""

import boost_histogram as bh
import hist
import numpy as np
import pytest
import toy
import uproot
from support import import_root

import unsmear
from unsmear import InputError, Pairs, Response, Tally


@pytest.fixture
def small():
    """Two bins: a miss, a loss, a fake, an event from outside, and three that stay within."""
    truth = [0.5, 0.5, 0.5, 0.5, 1.5, 1.5, None, 5.0]
    measured = [0.5, 0.5, 1.5, None, 1.5, 7.0, 0.5, 1.5]
    return Tally(hist.axis.Regular(2, 0, 2, label="x")).fill(Pairs(truth, measured))


def test_quantities_by_hand(small):
    response = unsmear.estimate(small, "histogram")
    expected = {
        "matrix": [[0.5, 0], [0.25, 0.5]],
        "migration": [[2, 0], [1, 1]],
        "truth": [4, 2],
        "measured": [3, 3],
        "fakes": [1, 1],
        "fake_fraction": [1 / 3, 1 / 3],
        "efficiency": [0.75, 0.5],
        "purity": [2 / 3, 1 / 3],
        "stability": [2 / 3, 1],
    }
    for name, values in expected.items():
        histogram = getattr(response, name)
        assert isinstance(histogram, hist.Hist)
        assert set(histogram.axes.label) == {"x"}
        np.testing.assert_allclose(histogram.values(), values, err_msg=name)
    np.testing.assert_allclose(response.efficiency.variances(), [0.75 * 0.25 / 4, 0.5 * 0.5 / 2])
    np.testing.assert_allclose(response.fold([8, 2]).values(), [4, 3])
    assert response.condition_number == pytest.approx(np.linalg.cond(expected["matrix"]))
    assert "Efficiency        66.7%" in repr(response)
    with pytest.raises(InputError, match="no kernel"):
        response.kernel  # noqa: B018


def test_from_histograms_equals_counting(small):
    counted, given = (
        unsmear.estimate(small, "histogram"),
        Response.from_histograms(small.migration, small.truth, small.measured),
    )
    for name in ("matrix", "truth", "measured", "fakes"):
        assert getattr(given, name) == getattr(counted, name)
    alone = Response.from_histograms(small.migration)
    assert (alone.truth.values().tolist(), alone.fakes.values().tolist()) == ([3, 2], [0, 1])


@pytest.mark.parametrize("kind", ["F", "D"])
@pytest.mark.parametrize("weighted", [False, True])
def test_root_histograms(kind, weighted, tmp_path):
    """Through PyROOT and through uproot, with edges that float32 has rounded."""
    root, edges, pairs = import_root(), np.linspace(100.1, 300.1, 11), toy.pairs(3000)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(pairs)) if weighted else pairs.weight
    rounded = edges.astype(np.float32).astype(float)
    made = [getattr(root, f"TH2{kind}")("response", "", 10, edges, 10, edges)]
    made += [getattr(root, f"TH1{kind}")(name, "", 10, rounded) for name in ("truth", "measured")]
    for x, y, weight in zip(pairs.truth, pairs.measured, weights, strict=True):
        for histogram, point in zip(made, [(y, x), (x,), (y,)], strict=True):
            if not np.isnan(point).any():
                histogram.Fill(*point, weight)
    assert bool(made[0].GetSumw2N()) == weighted
    with root.TFile(str(tmp_path / "h.root"), "recreate") as file:
        for histogram in made:
            file.WriteObject(histogram, histogram.GetName())

    tally = Tally(edges).fill(Pairs(pairs.truth, pairs.measured, weights))
    expected = unsmear.unfold(tally, unsmear.estimate(tally, "histogram")).spectrum
    with uproot.open(tmp_path / "h.root") as file:
        for response, data in [
            (Response.from_histograms(*made), made[2]),
            (unsmear.load(tmp_path / "h.root"), file["measured"]),
        ]:
            spectrum = unsmear.unfold(data, response).spectrum
            np.testing.assert_allclose(spectrum.values(), expected.values(), rtol=1e-4)
            np.testing.assert_allclose(spectrum.variances(), expected.variances(), rtol=1e-4)


def plain(values, *edges):
    histogram = bh.Histogram(*map(bh.axis.Variable, edges))
    histogram[...] = values
    return histogram


def test_a_transposed_response_is_refused():
    tally = toy.tally()
    with pytest.raises(InputError, match="transposed"):
        Response.from_histograms(tally.migration.project(1, 0))
    perfect = toy.TOY.pairs(20_000, np.random.default_rng(0))
    shifted = Tally(toy.EDGES).fill(Pairs(perfect.truth, 1.2 * perfect.measured))
    with pytest.raises(InputError, match="transposed"):
        Response.from_histograms(
            plain(shifted.migration.values().T, toy.EDGES, toy.EDGES),
            shifted.truth,
            shifted.measured,
        )
    oblong = Tally(toy.EDGES[::2], toy.EDGES).fill(toy.pairs())
    with pytest.raises(InputError, match="transposed"):
        Response.from_histograms(
            plain(oblong.migration.values().T, toy.EDGES[::2], toy.EDGES), oblong.truth
        )


@pytest.mark.parametrize("with_truth", [False, True])
def test_a_normalised_response_is_refused(with_truth):
    response = toy.response()
    with pytest.raises(InputError, match=r"normalised.*from_matrix"):
        Response.from_histograms(response.matrix, response.truth if with_truth else None)


def test_small_weights_are_not_taken_for_probabilities():
    tally = toy.tally().scaled(1e-4)
    np.testing.assert_allclose(
        Response.from_histograms(tally.migration, tally.truth).matrix.values(),
        toy.response().matrix.values(),
    )


def test_an_exact_matrix_has_no_simulation_error():
    matrix, truth = toy.TOY.matrix(), 1e8 * toy.TOY.truth()
    result = unsmear.unfold(matrix @ truth, Response.from_matrix(matrix, truth, toy.EDGES))
    np.testing.assert_allclose(result.spectrum.values(), truth)
    assert not result.covariances["simulation"].values().any()
    with pytest.raises(InputError, match="probabilities"):
        Response.from_matrix(2 * matrix, truth, toy.EDGES)


def test_unusable_histograms_are_refused():
    tally = toy.tally()
    with pytest.raises(InputError, match="two axes"):
        Response.from_histograms(tally.truth)
    with pytest.raises(InputError, match="NaN"):
        Response.from_histograms(tally.migration, plain(np.full(10, np.nan), toy.EDGES))
    with pytest.raises(InputError, match="more events than the truth"):
        Response.from_histograms(tally.migration, tally.truth * 0.5)


def test_percentages_are_refused():
    tally = toy.tally()
    counts = tally.migration.values()
    with pytest.raises(InputError, match="normalised"):
        Response.from_histograms(
            plain(100 * counts / counts.sum(0), toy.EDGES, toy.EDGES), tally.truth
        )
