"""Each kind of variation against its textbook formula."""

import numpy as np
import pytest

from unsmear import Envelope, Hessian, InputError, Replicas, Variation
from unsmear.variations import as_varied, from_rule

SHIFTS = np.random.default_rng(0).normal(0.3, 1, (6, 4))
KINDS = [
    Variation(*SHIFTS[:2]),
    Variation(None, SHIFTS[0]),
    Envelope(SHIFTS),
    Replicas(SHIFTS),
    Hessian(SHIFTS, paired=True, scale=0.5),
]


def test_covariances():
    up, down = SHIFTS[:2]
    np.testing.assert_allclose(Variation(up).covariance(), np.outer(up, up))
    np.testing.assert_allclose(
        Variation(up, down).covariance(), (np.outer(up, up) + np.outer(down, down)) / 2
    )
    np.testing.assert_allclose(Replicas(SHIFTS).covariance(), np.cov(SHIFTS.T))
    np.testing.assert_allclose(Hessian(SHIFTS).covariance().diagonal(), (SHIFTS**2).sum(0))
    halves = [(SHIFTS[k] - SHIFTS[k + 1]) / 2 / 1.645 for k in (0, 2, 4)]
    np.testing.assert_allclose(
        Hessian(SHIFTS, True, 1 / 1.645).covariance(), sum(np.outer(h, h) for h in halves)
    )
    np.testing.assert_allclose(Envelope(SHIFTS).covariance().diagonal(), np.abs(SHIFTS).max(0) ** 2)


def test_an_envelope_keeps_the_signs():
    tilt = np.array([2.0, 0, -1])
    np.testing.assert_allclose(Envelope([tilt, -tilt, tilt / 2]).covariance(), np.outer(tilt, tilt))


@pytest.mark.parametrize("varied", KINDS)
def test_the_rule_survives_mapping_and_plain_data(varied):
    doubled = from_rule(varied.rule, varied.map(lambda shift: 2 * shift))
    assert doubled.same_rule(varied)
    assert [other.same_rule(varied) for other in KINDS].count(True) == 1
    np.testing.assert_allclose(doubled.covariance(), 4 * varied.covariance())


def test_short_forms():
    assert as_varied(("a", "b")).members == ("a", "b")
    assert as_varied([4, 5]).members == ([4, 5],)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: as_varied(Variation(None)), "neither"),
        (lambda: Replicas(["w"]), "at least 2"),
        (lambda: Envelope("LHEScaleWeight"), "list of members"),
        (lambda: Hessian(["a", "b", "c"], paired=True), "even number"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
