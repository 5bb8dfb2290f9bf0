"""Small measurements with all that a paper shows. Each is made once, as the tests only read it."""

import functools

import hist
import measurement
import numpy as np
from support import DATA

import unsmear
from unsmear.exceptions import quietly

MARKUP = """</td><script>document.title = 'ran'</script><img src="nosuch.png"> & <b>"""
BINS = {
    "pt": hist.axis.Variable([30, 50, 100, 400], label="Jet $p_T$ [GeV]"),
    "abs_eta": hist.axis.Variable([0, 1, 2.5], label=r"Jet $|\eta|$"),
}


@functools.cache
def combined(method="likelihood"):
    """Two channels with their own detectors, which share a background's simulated events."""
    top = unsmear.Background(measurement.spectrum(measurement.TOP, 0.5 * measurement.TOP), 0.2)

    def channel(seed, resolution):
        def response(scale):
            return measurement.response(seed=seed, resolution=resolution, scale=scale)

        data = measurement.counts(seed=seed + 1, background=measurement.TOP, resolution=resolution)
        options = {"backgrounds": {"top": top}, "variations": {"jes": response(1.01)}}
        return unsmear.Channel(
            data, response(1), luminosity=10, luminosity_uncertainty=0.02, **options
        )

    return unsmear.unfold_channels({"ee": channel(0, 0.06), "mu mu": channel(2, 0.04)}, method)


@functools.cache
def with_the_datas_shape():
    """Free bins on 16 measured cells, whose templates have negative entries."""
    data = np.histogram(measurement.pairs(8000, 1).measured, np.linspace(100, 300, 17))
    return unsmear.unfold(data, measurement.response("spline"), unsmear.Likelihood(shape="data"))


@functools.cache
def tallies(name):
    variations = {"jes": ({"jet_scale": 1.02}, {"jet_scale": 0.98})} if name == "mc" else None
    return unsmear.process(
        DATA / f"dy_{name}.root",
        BINS,
        selection=unsmear.DrellYan(jet_pt=30),
        variations=variations,
        workers=1,
    )


@functools.cache
def results():
    """The cross sections in two observables of the same events."""
    responses = unsmear.estimate(tallies("mc"), "histogram")
    with quietly():
        found = unsmear.unfold(tallies("data"), responses, "least_squares")
    return found.cross_section(30_000 / 358, luminosity_uncertainty=0.02)


def prediction(label=""):
    return unsmear.Prediction.from_tally(tallies("mc"), 358.0, label=label)


@functools.cache
def marked():
    """A smooth result whose narrow bins rest on the smoothness, and whose last has no events."""
    rng = np.random.default_rng(0)
    edges = hist.axis.Variable(
        [100, 120, 150, 190, 240, 250, 260, 270, 300, 400, 600], label="$m$ [GeV]"
    )

    def pairs(truth):
        return unsmear.Pairs(truth, truth * rng.normal(1, 0.04, len(truth)))

    tally = unsmear.Tally(edges).fill(pairs(80 + rng.exponential(90, 30_000)))
    data = pairs(80 + rng.exponential(38, 3000))
    with quietly():
        result = unsmear.unfold(data[data.truth < 330], unsmear.estimate(tally), "forward_fold")
    return result.cross_section(100)
