"""The datacard, read and fitted by the rules of Combine's source. Combine itself is not run."""

import re

import measurement
import numpy as np
import published
import pytest
import uproot
from iminuit import Minuit
from measurement import errors

import unsmear
from unsmear.exceptions import quietly


class Card:
    """The likelihood of a datacard in hist-mode 2, written plainly."""

    def __init__(self, folder):
        text = (folder / "datacard.txt").read_text()
        lines = [line.split() for line in text.splitlines() if not line.startswith(("#", "--"))]
        keys = "imax jmax kmax shapes shapes bin observation bin process process rate"
        assert " ".join(line[0] for line in lines[:11]) == keys
        imax, jmax, _, data, shapes, channels, observed, self.bins, self.names, numbers, rates = (
            line[1:] for line in lines[:11]
        )
        self.lines, self.patterns = lines[11:], shapes[3:]
        with uproot.open(folder / shapes[2]) as file:
            stored = file.keys(filter_classname="TH1D", cycle=False)
            self.shapes = {key: (file[key].values(), file[key].variances()) for key in stored}
        self.data = {name: self.shapes[data[3].replace("$CHANNEL", name)][0] for name in channels}
        assert list(map(float, observed)) == pytest.approx([n.sum() for n in self.data.values()])
        assert int(*imax) == len(channels)
        assert int(*jmax) + 1 == len(set(self.names)) == len(set(zip(self.names, numbers)))  # noqa: B905
        assert list(map(float, rates)) == pytest.approx(
            [self.shape(column)[0].sum() for column in range(len(rates))]
        )
        assert min(map(float, rates)) > 0
        # In any other mode, Combine would take the rates apart and drop small effects on them.
        self.modes = {line[0]: line[2:] for line in self.of("autoMCStats")}
        assert [self.modes[name][1:] for name in channels] == [["0", "2"]] * len(channels)

        maps = re.findall(r"'map=(\S+):(\w+)\[(\S+?),\S+\]'", text)
        self.start = {name: float(start) for _, name, start in maps}
        columns = list(zip(self.bins, self.names, strict=True))
        self.factors = {
            column: [name for rule, name, _ in maps if re.match(rule, "/".join(column))]
            for column in columns
        }
        assert [len(own) for own in self.factors.values()] == [int(n) <= 0 for n in numbers]
        for name, _, channel, process, start, _ in self.of("rateParam"):
            self.factors[channel, process].append(name)
            self.start[name] = float(start)
        self.frozen = [line[3] for line in self.of("edit") if line[2] == "freeze"]
        self.constrained = [line[0] for line in self.of("lnN") + self.of("shape")]
        assert all(re.fullmatch(r"[A-Za-z]\w*", name) for name in self.names + self.constrained)
        self.start |= dict.fromkeys(self.constrained, 0.0)
        self.limits = {line[0]: (-4, 4) for line in self.of("shape")}
        for name, low, high in re.findall(r"(\w+)=(-[\d.]+),([\d.]+)\b", text.splitlines()[2]):
            self.limits[name] = float(low), float(high)
        self.processes = [(column, *self.process(k)) for k, column in enumerate(columns)]

    def of(self, kind):
        return [line for line in self.lines if line[1] == kind]

    def shape(self, column, systematic=""):
        path = self.patterns[bool(systematic)].replace("$SYSTEMATIC", systematic)
        return self.shapes[
            path.replace("$PROCESS", self.names[column]).replace("$CHANNEL", self.bins[column])
        ]

    def process(self, column):
        """The template, and each parameter's log of the rate's factor and change of the counts."""
        nominal, variances = self.shape(column)
        logs = np.zeros((2, len(self.constrained)))
        changes = np.zeros((*logs.shape, len(nominal)))
        for k, (systematic, kind, *effects) in enumerate(self.of("lnN") + self.of("shape")):
            assert len(effects) == len(self.names)
            if kind == "lnN" and effects[column] != "-":
                logs[:, k] = np.log(np.array(effects[column].split("/"), float))
            elif effects[column] != "-":
                sides = [self.shape(column, systematic + side)[0] for side in ("Down", "Up")]
                changes[:, k] = sides - nominal
        return nominal, variances, logs.ravel(), changes.reshape(-1, len(nominal))

    def twice_nll(self, point):
        at, theta = dict(zip(self.start, point, strict=True)), point[-len(self.constrained) :]
        sextic = (3 * theta**6 - 10 * theta**4 + 15 * theta**2) / 8
        even = np.where(abs(theta) < 1, sextic, abs(theta))
        sides = np.concatenate([even - theta, even + theta]) / 2
        expected, variance = dict.fromkeys(self.data, 0), dict.fromkeys(self.data, 0)
        for column, nominal, variances, logs, changes in self.processes:
            factor = np.exp(sides @ logs)
            for name in self.factors[column]:
                factor *= at[name]
            expected[column[0]] += factor * np.maximum(nominal + sides @ changes, 1e-9)
            variance[column[0]] += factor**2 * variances * (self.modes[column[0]][0] != "-1")
        n, mu, v = (np.concatenate(list(each.values())) for each in (self.data, expected, variance))
        # autoMCStats adds a Gaussian shift to each bin, whose best value solves a quadratic.
        best = np.maximum((mu - v + np.sqrt((mu - v) ** 2 + 4 * n * v)) / 2, 1e-9)
        total = 2 * np.sum(best - n + n * np.log(np.maximum(n, 1e-9) / best)) + theta @ theta
        for _, _, formula, arguments, width in self.of("constr"):
            terms = re.findall(r"([+-]?[\d.]+)\*@(\d)", formula)
            bend = sum(float(size) * at[arguments.split(",")[int(k)]] for size, k in terms)
            total += (bend / float(width)) ** 2
        return total + np.sum(((best - mu) ** 2 / np.maximum(v, 1e-9))[v > 0])


def assert_fits_alike(folder, result):
    """Combine interpolates a rate's factor in its own way, which tells at second order."""
    card = Card(folder)
    fit = Minuit(card.twice_nll, list(card.start.values()), name=list(card.start))
    fit.errors = [0.5 if name in card.constrained else 0.01 for name in card.start]
    for name, limits in card.limits.items():
        fit.limits[name] = limits
    for name in card.frozen:
        fit.fixed[name] = True
    fit.migrad().hesse()
    truth, error = result.response.truth.values(), errors(result.covariance)
    pulls = (fit.values[:4] * truth - result.spectrum.values()) / error
    np.testing.assert_allclose(pulls, 0, atol=0.05)
    covariance = np.array(fit.covariance)[:4, :4] * np.outer(truth, truth)
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), error, rtol=0.05)
    assert np.sqrt(covariance.sum() / result.covariance.values().sum()) == pytest.approx(1, 0.05)
    return card


def written(folder, result):
    unsmear.save_combine(folder, result)
    return folder, result


def test_the_card_describes_the_same_fit(tmp_path):
    assert_fits_alike(*written(tmp_path, measurement.result()))


def test_a_penalty_correlated_data_and_awkward_names(tmp_path):
    data, alternative = measurement.counts(), measurement.response(scale=1.01)
    variations = {
        "2018 trigger": measurement.response(resolution=0.062),
        "a/b": alternative,
        "a b": alternative,
    }
    options = {"variations": variations, "covariance": np.diag(data) + 0.001 * np.outer(data, data)}
    result = unsmear.unfold(data, measurement.response(), unsmear.Likelihood(tau=500), **options)
    card = assert_fits_alike(*written(tmp_path, result))
    assert {"x_2018_trigger", "a_b", "a_b_"} < set(card.constrained)
    assert len(card.of("constr")) == 2


def efficient(factor):
    nominal = measurement.response()
    matrix, truth = factor * nominal.detector.matrix, nominal.detector.truth
    return unsmear.Response.from_matrix(matrix, truth, measurement.EDGES, measurement.FINE)


def test_many_effects_on_the_rate_that_are_each_below_a_thousandth(tmp_path):
    exact = efficient(1.0)
    data = np.round(100 * exact.detector.matrix @ exact.detector.truth)
    variations = {"pdf": unsmear.Hessian([efficient(1.0008)] * 9)}
    result = unsmear.unfold(data, exact, "likelihood", variations=variations)
    assert_fits_alike(*written(tmp_path, result))


def test_the_datas_shape_with_its_negative_templates(tmp_path):
    result = published.with_the_datas_shape()
    with pytest.warns(unsmear.UnsmearWarning, match="cuts templates off at 0"):
        unsmear.save_combine(tmp_path, result)
    assert assert_fits_alike(tmp_path, result).frozen == ["minus"]


def test_a_pull_beyond_combines_bounds(tmp_path):
    exact = efficient(1.0)
    data = exact.detector.matrix @ exact.detector.truth + 8 * 300 * np.eye(8)[2]
    flat, bump = (measurement.spectrum(10 + size * np.eye(8)[2], 1e-9 * data) for size in (0, 300))
    backgrounds = {"top": unsmear.Background(flat, variations={"bump": bump})}
    with quietly():  # the fit tells of its pull too
        result = unsmear.unfold(data + 10, exact, "likelihood", backgrounds=backgrounds)
    with pytest.warns(unsmear.UnsmearWarning) as caught:
        unsmear.save_combine(tmp_path, result)
    assert "'bump' would meet the bounds" in str(caught[-1].message)
    assert result.nuisances["bump"].pull > 4
    assert assert_fits_alike(tmp_path, result).limits["bump"][1] > 8


def test_channels(tmp_path):
    card = assert_fits_alike(*written(tmp_path, published.combined()))
    assert list(card.data) == ["ee", "mu_mu"]


def test_a_rate_that_is_not_positive_is_refused(tmp_path):
    backgrounds = {"interference": measurement.spectrum(np.full(8, -1.0), np.ones(8))}
    result = unsmear.unfold(measurement.counts(), measurement.response(), backgrounds=backgrounds)
    with pytest.raises(unsmear.InputError, match="only positive rates, and interference"):
        unsmear.save_combine(tmp_path, result)
