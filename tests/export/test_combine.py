"""The datacard, read and fitted by the rules in Combine's manual ("Preparing the datacard").
Combine is not run.
"""

import re

import measurement
import numpy as np
import pytest
import uproot
from iminuit import Minuit
from measurement import errors

import unsmear


class Card:
    """The likelihood that the manual describes, written plainly."""

    def __init__(self, folder):
        text = (folder / "datacard.txt").read_text()
        lines = [line.split() for line in text.splitlines() if not line.startswith(("#", "--"))]
        keys = [
            "imax",
            "jmax",
            "kmax",
            "shapes",
            "shapes",
            "bin",
            "observation",
            "bin",
            "process",
            "process",
            "rate",
        ]
        assert [line[0] for line in lines[:11]] == keys
        _, jmax, _, data, shapes, _, observation, _, self.names, numbers, rates = (
            line[1:] for line in lines[:11]
        )
        self.lines, self.patterns = lines[11:], shapes[3:]
        with uproot.open(folder / shapes[2]) as file:
            self.shapes = {
                key: file[key].to_boost() for key in file.keys(filter_classname="TH1D", cycle=False)
            }
        self.data = self.shapes[data[3]].values()
        assert float(*observation) == pytest.approx(self.data.sum())
        assert int(*jmax) + 1 == len(set(self.names)) == len(set(numbers)) == len(rates)
        assert list(map(float, rates)) == pytest.approx(
            [self.shape(name).values().sum() for name in self.names]
        )

        maps = re.findall(r"'map=(\S+):(\w+)\[(\S+?),\S+\]'", text)
        self.start = {name: float(start) for _, name, start in maps}
        self.factors = {
            p: name for rule, name, _ in maps for p in self.names if re.match(rule, f"measured/{p}")
        }
        assert set(self.factors) == {
            name for name, number in zip(self.names, numbers, strict=True) if int(number) <= 0
        }
        for name, _, _, process, start, _ in self.of("rateParam"):
            self.factors[process], self.start[name] = name, float(start)
        self.constrained = [line[0] for line in self.of("lnN") + self.of("shape")]
        assert all(re.fullmatch(r"[A-Za-z]\w*", name) for name in self.names + self.constrained)
        self.start |= dict.fromkeys(self.constrained, 0.0)
        self.processes = [self.process(k, name) for k, name in enumerate(self.names)]

    def of(self, kind):
        return [line for line in self.lines if line[1] == kind]

    def shape(self, process, systematic=""):
        return self.shapes[
            self.patterns[bool(systematic)]
            .replace("$PROCESS", process)
            .replace("$SYSTEMATIC", systematic)
        ]

    def process(self, column, name):
        """For each constrained parameter and side, the logarithm of the rate's factor and the
        change of shape.
        """
        nominal = self.shape(name).values()
        logs, changes = (
            np.zeros((2, len(self.constrained))),
            np.zeros((2, len(self.constrained), len(nominal))),
        )
        for k, (systematic, kind, *effects) in enumerate(self.of("lnN") + self.of("shape")):
            assert len(effects) == len(self.names)
            if kind == "lnN" and effects[column] != "-":
                logs[:, k] = np.log(np.array(effects[column].split("/"), float))
            elif effects[column] != "-":
                sides = np.array(
                    [self.shape(name, systematic + side).values() for side in ("Down", "Up")]
                )
                logs[:, k] = np.log(sides.sum(1) / nominal.sum())
                changes[:, k] = sides / sides.sum(1, keepdims=True) - nominal / nominal.sum()
        return name, nominal, self.shape(name).variances(), logs, changes

    def twice_nll(self, point):
        at = dict(zip(self.start, point, strict=True))
        theta = np.array([at[name] for name in self.constrained])
        even = np.where(
            abs(theta) < 1, (3 * theta**6 - 10 * theta**4 + 15 * theta**2) / 8, abs(theta)
        )
        sides, expected, variance = np.array([even - theta, even + theta]) / 2, 0, 0
        for name, nominal, variances, logs, changes in self.processes:
            factor = at.get(self.factors.get(name), 1) * np.exp(np.sum(sides * logs))
            expected += factor * (nominal + nominal.sum() * np.tensordot(sides, changes, 2))
            variance += factor**2 * variances * bool(self.of("autoMCStats"))
        # autoMCStats adds a Gaussian shift to each bin, whose best value solves a quadratic.
        best = (
            expected - variance + np.sqrt((expected - variance) ** 2 + 4 * self.data * variance)
        ) / 2
        total = 2 * np.sum(best - self.data * (1 + np.log(best / self.data))) + theta @ theta
        for _, _, formula, arguments, width in self.of("constr"):
            terms = re.findall(r"([+-]?[\d.]+)\*@(\d)", formula)
            total += (
                sum(float(size) * at[arguments.split(",")[int(k)]] for size, k in terms)
                / float(width)
            ) ** 2
        return total + np.sum((best - expected) ** 2 / np.maximum(variance, 1e-9))


def assert_fits_alike(folder, result):
    """Combine interpolates a rate and its shape apart, which differs from HistFactory at second
    order.
    """
    unsmear.save_combine(folder, result)
    card = Card(folder)
    fit = Minuit(card.twice_nll, list(card.start.values())).migrad().hesse()
    truth, error = result.response.truth.values(), errors(result.covariance)
    np.testing.assert_allclose(
        (fit.values[:4] * truth - result.spectrum.values()) / error, 0, atol=0.05
    )
    np.testing.assert_allclose(fit.errors[:4] * truth, error, rtol=0.05)
    return card


def test_the_card_describes_the_same_fit(tmp_path):
    assert_fits_alike(tmp_path, measurement.result())


def test_a_penalty_correlated_data_and_awkward_names(tmp_path):
    data, alternative = measurement.counts(), measurement.response(scale=1.01)
    variations = {
        "2018 trigger": measurement.response(resolution=0.062),
        "a/b": alternative,
        "a b": alternative,
    }
    options = {"variations": variations, "covariance": np.diag(data) + 0.001 * np.outer(data, data)}
    result = unsmear.unfold(data, measurement.response(), unsmear.Likelihood(tau=500), **options)
    card = assert_fits_alike(tmp_path, result)
    assert {"x_2018_trigger", "a_b", "a_b_"} < set(card.constrained)
    assert len(card.of("constr")) == 2


def test_a_rate_that_is_not_positive_is_refused(tmp_path):
    backgrounds = {"interference": measurement.spectrum(np.full(8, -1.0), np.ones(8))}
    result = unsmear.unfold(measurement.counts(), measurement.response(), backgrounds=backgrounds)
    with pytest.raises(unsmear.InputError, match="only positive rates, and interference"):
        unsmear.save_combine(tmp_path, result)
