"""A response is plain values: it pickles, runs no estimator, and its variations are small."""

import gc
import pickle
import sys
import tracemalloc
import weakref

import numpy as np
import pytest
import toy

import unsmear
from unsmear import Hessian, InputError, Pairs, Tally, limits
from unsmear.studies.sliced import DoubleDifferential, as_histograms

BINS = toy.EDGES[3:-2]


def with_members(count, events=5000):
    pairs = toy.pairs(events, fakes=0)
    weights = [1 + 0.003 * np.sin(pairs.truth / 40 + index) for index in range(count)]
    variations = {"pdf": Hessian(weights)}
    return Tally(BINS).fill(Pairs(pairs.truth, pairs.measured, variations=variations))


def files_run_by(work):
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        return work(), files
    finally:
        sys.setprofile(None)


def test_unfolding_runs_no_estimator_before_or_after_a_pickle_or_a_file(tmp_path):
    response, data = unsmear.estimate(with_members(2)), toy.pairs(5000, 1)
    first = unsmear.unfold(data, response, "forward_fold").spectrum
    unsmear.save(tmp_path / "response.root", response)
    for other in pickle.loads(pickle.dumps(response)), unsmear.load(tmp_path / "response.root"):
        result, files = files_run_by(lambda r=other: unsmear.unfold(data, r, "forward_fold"))
        assert not [name for name in files if "/unsmear/estimators/" in name]
        np.testing.assert_allclose(result.spectrum.values(), first.values(), rtol=1e-9)
        np.testing.assert_allclose(result.spectrum.variances(), first.variances(), rtol=1e-7)


@pytest.mark.parametrize("kind", [*toy.ESTIMATORS, "histograms", "slices"])
def test_every_kind_of_response_pickles_after_use(kind):
    rng, estimator = np.random.default_rng(0), kind if kind in toy.ESTIMATORS else "spline"
    pairs, bins = toy.pairs(2000), BINS
    if kind == "slices":
        pairs, bins = DoubleDifferential().pairs(2000, rng), ([450, 550, 700], [0, 1, 2.5])
    factors = rng.uniform(0.8, 1, len(pairs))
    tally = Tally(bins).fill(Pairs(pairs.truth, pairs.measured, measured_weight=factors))
    if kind == "histograms":
        tally = Tally.from_histograms(*as_histograms(pairs, toy.EDGES), bins=BINS[:-1:2])
    response = unsmear.estimate(tally, estimator)
    edges = np.array(response.detector.measured_bins.axes[0].edges)
    before = response.detector.fine.folding(edges).matrix
    again = pickle.loads(pickle.dumps(response))
    np.testing.assert_array_equal(again.detector.fine.folding(edges).matrix, before)


def test_nothing_keeps_a_used_response_alive():
    response = toy.response("spline", 5000, bins=BINS)
    unsmear.unfold(toy.pairs(5000, 1), response, "forward_fold")
    alive = weakref.ref(response)
    del response
    gc.collect()
    assert alive() is None


def test_a_variation_keeps_little_through_the_fit():
    """With the tally's own megabyte for each, a thousand members then fit in 2 GB."""
    members, data = 12, toy.pairs(5000, 1)
    tally, held = with_members(members, 100_000), []
    for each in (tally.nominal, tally.nominal, tally):  # the first one warms up
        tracemalloc.start()
        result = unsmear.unfold(data, unsmear.estimate(each), "forward_fold")
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert "pdf" in result.covariances
    assert (held[2] - held[1]) / members < 300_000


@pytest.mark.parametrize(
    ("limit", "value"), [("SMOOTH_VARIATIONS", 3), ("VARIATION_TERMS", 30_000)]
)
def test_too_many_members_are_refused_with_the_limit(monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=r'have 8 members, .* at most \d\b.*"histogram"'):
        unsmear.estimate(with_members(8))
    assert len(unsmear.estimate(with_members(8), "histogram").variations["pdf"]) == 8
