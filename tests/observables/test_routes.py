"""From files, the shared events and the reweighting are the same by every route."""

from functools import cache, partial

import numpy as np
import pytest
from coffea import processor
from coffea.nanoevents import DelphesSchema, NanoEventsFactory
from distributed import Client, LocalCluster
from support import DATA, shared

import unsmear
from unsmear.coffea import TallyProcessor
from unsmear.events.pairs import changed
from unsmear.observables.hidden import check_other_observables
from unsmear.tally.tallies import empty_tallies

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:coffea")

FILE = str(DATA / "dy_mc.root")
BINS = {"pt": [30, 40, 50, 65, 85, 110, 150, 220, 400], "abs_rapidity": np.linspace(0, 2.4, 7)}
SELECTION = unsmear.DrellYan(jet_pt=30)


def fill(pairs, reweighting=None):
    return empty_tallies(BINS, None, None, reweighting).fill(pairs)


def samples(files):
    """Return the simulation, and as data its events weighted by the true pT to the power −0.5."""
    jets = unsmear.read(files, unsmear.DrellYan())
    weight = np.ones(jets.provenance.events)
    weight[jets.entry] = np.nan_to_num(jets.truth / 20, nan=1) ** -0.5
    pairs = {
        name: unsmear.read(files, unsmear.DrellYan(jet_pt=30, observable=name)) for name in BINS
    }
    thinned = {
        name: changed(own, weight=weight[own.entry], measured_weight=weight[own.entry])
        for name, own in pairs.items()
    }
    return partial(fill, pairs), fill(thinned)


@cache
def reweighted():
    simulation, data = samples(FILE)
    return data, unsmear.reweight_to_data(simulation, data, ["pt"])


def assert_same(found):
    expected = reweighted()[1]
    assert expected.covariance()[:8, 8:].sum() > 1_000
    np.testing.assert_allclose(found.covariance("both"), expected.covariance("both"), rtol=1e-9)
    np.testing.assert_allclose(
        *(each.overlap.origins["pt", "abs_rapidity"] for each in (found, expected))
    )


def test_on_dask():
    options = {
        "processes": False,
        "dashboard_address": None,
        "host": "127.0.0.1",
        "protocol": "tcp",
    }
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        simulation = partial(
            unsmear.process, FILE, BINS, selection=SELECTION, executor=client, chunk_size=12_000
        )
        assert_same(unsmear.reweight_to_data(simulation, reweighted()[0], ["pt"]))


@pytest.mark.parametrize("mode", ["runner", "dask"])
def test_in_coffea(mode):
    tallying = TallyProcessor(BINS, selection=SELECTION, reweighting=reweighted()[1].reweighting)
    if mode == "runner":
        runner = processor.Runner(
            processor.IterativeExecutor(status=False), chunksize=15_000, schema=DelphesSchema
        )
        assert_same(runner({"dy": [FILE]}, tallying, treename="Delphes")["dy"])
    else:
        options = {"schemaclass": DelphesSchema, "steps_per_file": 2, "metadata": {"dataset": "dy"}}
        events = NanoEventsFactory.from_root({FILE: "Delphes"}, mode="dask", **options).events()
        assert_same(tallying.process(events)["dy"].compute(scheduler="sync"))


def test_the_rapidity_of_softer_jets():
    """The data are the simulation's own events with weights, so no noise hides the bias."""
    simulation, data = samples(str(shared("events") / "dy_cms_[0-3].root"))
    biases, passed = [], []
    for tallies in (simulation(), unsmear.reweight_to_data(simulation, data, ["pt"])):
        results = unsmear.unfold(data, unsmear.estimate(tallies, "histogram"), "least_squares")
        result = results["abs_rapidity"]
        biases.append(result.spectrum.values() / result.truth.values() - 1)
        passed.append(check_other_observables(results)["abs_rapidity"].passed)
    assert biases[0].mean() > 0.035
    assert np.abs(biases[1]).max() < 0.015
    assert passed == [False, True]
