"""Tallies keep which events their observables share."""

import pickle

import awkward as ak
import numpy as np
import pytest
from support import FIXTURES, hadd

import unsmear
from unsmear import InputError, Pairs, Tallies, Tally

TRUTH, MEASURED = [0, 0.3, 0.6, 1], [0, 0.2, 0.4, 0.7, 1]
NAMES = ("x", "a", "jets")


def events(seed, size=200, weights="two"):
    """Return lists of (truth, measured) rows for each observable and event, and both weights."""
    rng = np.random.default_rng(seed)

    def row(hardness):
        truth = hardness + rng.normal(0, 0.1)
        return tuple(np.where(rng.random(2) < 0.8, [truth, truth + rng.normal(0, 0.1)], np.nan))

    hardness = rng.random(size)
    rows = {name: [[row(each)] for each in hardness] for name in NAMES[:2]}
    rows["jets"] = [[row(each) for _ in range(rng.integers(4))] for each in hardness]
    w = {"none": np.ones(size), "signs": rng.choice([-2.0, 2.0], size)}.get(weights, 1 + hardness)
    return rows, w, w * rng.uniform(0.8, 1, size) if weights == "two" else None


def pairs_of(rows, w, v):
    def level(name, which):
        lists = [[row[which] for row in event] for event in rows[name]]
        return ak.Array(lists) if name == "jets" else np.ravel(lists)

    return {name: Pairs(level(name, 0), level(name, 1), w, measured_weight=v) for name in rows}


def empty():
    return Tallies({name: Tally(TRUTH, MEASURED, subdivisions=2) for name in NAMES})


def filled(seed):
    return empty().fill(pairs_of(*events(seed)))


def vectors(rows, w, v):
    """Histogram each event by itself, as [event, bin] for each observable."""

    def counts(event, which, edges):
        return np.histogram([row[which] for row in event], edges)[0]

    return {
        name: np.array(
            [
                np.r_[seen * counts(event, 1, MEASURED), true * counts(event, 0, TRUTH)]
                for event, true, seen in zip(own, w, w if v is None else v, strict=True)
            ]
        )
        for name, own in rows.items()
    }


@pytest.mark.parametrize("weights", ["none", "signs", "one", "two"])
def test_the_covariance_is_that_of_a_plain_loop_over_events(weights):
    sample = events(0, weights=weights)
    tallies, plain = empty().fill(pairs_of(*sample)), vectors(*sample)
    joined = np.hstack(list(plain.values()))
    np.testing.assert_allclose(tallies.covariance("both"), joined.T @ joined, atol=1e-9)
    truth = np.hstack([each[:, 4:] for each in plain.values()])
    np.testing.assert_allclose(tallies.covariance("truth"), truth.T @ truth, atol=1e-9)

    true, seen = np.array(sample[0]["x"])[:, 0].T
    centres = np.r_[np.nan, 0.1, 0.3, 0.55, 0.85, np.nan, np.nan]
    at_centre = centres[np.where(np.isnan(seen), -1, np.digitize(seen, MEASURED))]
    place = np.where(np.isnan(true), at_centre, true.clip(0, 0.99))
    origin = np.digitize(place, TRUTH)[:, None] == [1, 2, 3]
    for other in ("a", "jets"):
        np.testing.assert_allclose(
            tallies.overlap.origins["x", other], origin.T @ plain[other], atol=1e-9
        )


def test_each_observable_may_have_its_own_weights():
    rows, w, v = events(1)
    pairs = pairs_of(rows, w, v) | {"a": pairs_of(rows, w, v / 2)["a"]}
    first, second = vectors(rows, w, v)["x"], vectors(rows, w, v / 2)["a"]
    found = empty().fill(pairs).overlap.covariance("x", "a")
    np.testing.assert_allclose(found, first.T @ second)


def test_labels_find_an_event_in_arrays_of_any_length_and_order():
    pairs = {
        "x": Pairs(None, [0.1, 0.3, 0.5], event=[10**12, 7, -3]),
        "a": Pairs(None, [0.9, 0.1], event=[-3, 10**12]),
    }
    covariance = empty().select(pairs).fill(pairs).covariance()
    assert np.argwhere(covariance[:4, 4:]).tolist() == [[0, 0], [2, 3]]


def test_it_survives_adding_scaling_and_pickling():
    first, second = filled(1), filled(2)
    total = pickle.loads(pickle.dumps(first.scaled(3) + second.select(NAMES[::-1])))
    expected = 9 * first.covariance("both") + second.covariance("both")
    np.testing.assert_allclose(total.covariance("both"), expected)
    np.testing.assert_allclose(
        total.overlap.origins["a", "x"],
        3 * first.overlap.origins["a", "x"] + second.overlap.origins["a", "x"],
    )
    factor = 10 / first["x"].provenance.sum_weights
    np.testing.assert_allclose(first.normalised(5, 2).covariance(), factor**2 * first.covariance())


def test_it_survives_the_file_and_hadd(tmp_path):
    parts = [filled(1), empty(), filled(2)]
    for number, part in enumerate(parts):
        unsmear.save(tmp_path / f"{number}.root", part)
    alone = unsmear.load(tmp_path / "0.root")
    np.testing.assert_array_equal(alone.covariance("both"), parts[0].covariance("both"))
    merged = unsmear.load(hadd(tmp_path / "sum.root", *sorted(tmp_path.glob("?.root"))))
    np.testing.assert_allclose(merged.covariance("both"), sum(parts).covariance("both"))
    for names, block in sum(parts).overlap.origins.items():
        np.testing.assert_allclose(merged.overlap.origins[names], block)


def test_a_merge_with_a_file_of_format_2_does_not_claim_to_know(tmp_path):
    old = FIXTURES / "format_2" / "tallies.root"
    new = unsmear.load(old).map(
        lambda tally: Tally.of_cells(tally.cells.empty(tally.truth_grid, tally.measured_grid))
    )
    assert new.overlap is not None
    unsmear.save(tmp_path / "new.root", new)
    merged = unsmear.load(hadd(tmp_path / "sum.root", old, tmp_path / "new.root"))
    assert merged == unsmear.load(old)
    assert merged.overlap is None


def outdated():
    tallies = filled(1)
    tallies["x"].fill(Pairs([0.5], [0.5]))
    return tallies


def unrelated(**labels):
    pairs = {"x": Pairs(None, [0.1, 0.3], **labels), "a": Pairs(None, [0.1] * (2 + (not labels)))}
    return empty().select(pairs).fill(pairs)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Tallies(dict(filled(1))),
        lambda: Tallies(dict(filled(1))) + filled(2),
        lambda: filled(1).map(lambda tally: tally.scaled(2)),
        outdated,
        unrelated,
        lambda: unrelated(event=[100, 101]),
    ],
)
def test_what_is_not_known_is_not_taken_as_independent(make):
    with pytest.raises(InputError, match="not known which events"):
        make().covariance()
