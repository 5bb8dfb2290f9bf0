import itertools
import pickle

import numpy as np
import pytest
from events.samples import refusal

from unsmear import Envelope, Hessian, Pairs, Replicas, Tallies, Tally, UnsmearWarning, Variation

EDGES = [0, 1, 2, 4]


def plain_members(seed, count=2000):
    """The nominal, a tilted weight, a scale factor, and a shifted measurement, each by itself."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform(0, 4, count)
    measured = np.where(rng.random(count) < 0.8, truth + rng.normal(0, 0.3, count), np.nan)
    weight = rng.integers(1, 4, count) / 2
    return [
        Pairs(truth, measured, weight),
        Pairs(truth, measured, weight * np.where(truth > 2, 1.5, 1)),
        Pairs(truth, measured, weight, measured_weight=0.75 * weight),
        Pairs(truth, 1.1 * measured, weight),
    ]


def pairs(seed=0):
    nominal, tilted, factor, shifted = plain_members(seed)
    return nominal.with_variations(
        {"theory": Envelope([tilted, factor]), "scale": Variation(None, shifted)}
    )


def members(tally):
    return [tally.nominal, *tally.variations["theory"], tally.variations["scale"].down]


def filled(seed=0):
    return Tally(EDGES).fill(pairs(seed))


def test_members_are_filled_and_added_as_if_each_were_alone():
    expected = [
        Tally(EDGES).fill(a + b) for a, b in zip(plain_members(0), plain_members(1), strict=True)
    ]
    for tally in (
        filled(0) + filled(1),
        filled(0).fill(pairs(1)),
        sum([Tally(EDGES), filled(0), filled(1)]),
    ):
        assert members(tally) == expected
        assert members(pickle.loads(pickle.dumps(tally))) == expected
        assert tally != tally.nominal


def test_filling_a_sum_leaves_its_parts_alone():
    part = filled()
    sum([part]).fill(pairs(1))
    assert part == filled()


def test_scaled_scales_all_alike_and_normalised_each_by_its_own_sum():
    assert members(filled().scaled(2)) == [member.scaled(2) for member in members(filled())]
    normalised = filled().normalised(30, luminosity=2)
    assert [member.truth.sum().value for member in members(normalised)] == pytest.approx([60] * 4)
    assert members(normalised)[2].measured.sum().value == pytest.approx(
        0.75 * normalised.measured.sum().value
    )
    assert (
        filled().provenance.luminosity,
        (normalised + normalised.scaled(2)).provenance.luminosity,
    ) == (None, 2)


def test_a_member_without_a_generated_sum_is_named():
    varied = Pairs([1], [1]).with_variations({"void": Variation(Pairs([1], [1], [0]))})
    assert "of variation 'void' sum to 0" in refusal(Tally(EDGES).fill(varied).normalised, 1)


def test_the_nominal_stands_in_for_a_missing_variation_with_one_warning():
    bare = filled(1).nominal
    for parts in ([filled(), bare, bare], [bare, filled(), bare]):
        with pytest.warns(UnsmearWarning, match="lacks the variation.* 'theory', 'scale'") as said:
            total = sum(parts)
        assert members(total) == [member + bare + bare for member in members(filled())]
        assert (
            total.provenance.cautions
            == (str(said[0].message),)
            == tuple(str(one.message) for one in said)
        )


def test_variations_of_one_name_and_different_rules_do_not_add():
    nominal, up, down, _ = plain_members(0, 10)
    kinds = [
        Variation(up),
        Variation(None, up),
        Variation(up, down),
        Envelope([up, down]),
        Replicas([up, down]),
    ]
    kinds += [
        Replicas([up] * 3),
        Hessian([up, down]),
        Hessian([up, down], paired=True),
        Hessian([up, down], scale=2),
    ]
    tallies = [Tally(EDGES).fill(nominal.with_variations({"pdf": kind})) for kind in kinds]
    for first, second in itertools.pairwise(tallies):
        assert "variation 'pdf' is" in refusal(first.__add__, second)


def test_parts_keep_the_wholes_relative_shifts_and_add_up():
    whole = filled()
    parts = whole.split(3, seed=1)
    assert [part.nominal for part in parts] == whole.nominal.split(3, seed=1)
    for mine, theirs in zip(members(sum(parts)), members(whole), strict=True):
        np.testing.assert_allclose(mine.cells.weights.all_arrays, theirs.cells.weights.all_arrays)
    for part in parts:
        # A smooth estimator sees the fine cells, where a change of weights must follow the
        # nominal's draw too.
        factor = part.variations["theory"][1]
        np.testing.assert_allclose(
            factor.cells.measured_spectrum().values, 0.75 * part.cells.measured_spectrum().values
        )
        for mine, theirs in zip(members(part), members(whole), strict=True):
            np.testing.assert_allclose(
                mine.migration.values() * whole.migration.values(),
                theirs.migration.values() * part.migration.values(),
            )


def test_each_part_is_normalised_to_the_whole_cross_section():
    whole = filled()
    for part in whole.split(4):
        # About 500 events with weights of a relative spread of 0.4.
        totals = [member.truth.sum().value for member in members(part.normalised(100))]
        assert totals == pytest.approx([100] * 4, rel=5 * np.sqrt(1.2 / 500))
    assert sum(whole.split(3)).provenance.events == whole.provenance.events


def test_several_observables_fill_add_and_scale_together():
    tallies = Tallies({"x": Tally(EDGES), "y": Tally([0, 4])})
    both = sum([tallies.fill({"x": pairs(0), "y": pairs(1)}), tallies.scaled(2)])
    assert both["x"] == filled(0) + filled(0).scaled(2)
    assert both.normalised(5)["y"].truth.sum().value == pytest.approx(5)
    assert "x" in repr(both)
    assert "different observables" in refusal(both.__add__, Tallies({"x": Tally(EDGES)}))
    assert "no Pairs for 'y'" in refusal(tallies.fill, {"x": pairs()})
    assert "need a dict of Pairs" in refusal(tallies.fill, pairs())
    assert "letters, digits" in refusal(Tallies, {"a/b": Tally(EDGES)})
