"""Every library's histograms give the same numbers."""

import json
from types import SimpleNamespace

import boost_histogram as bh
import hist
import numpy as np
import pytest
import uhi.io.json
import uproot
from frameworks import EDGES, assert_same_response, counted, events, filled, three
from matplotlib.figure import Figure
from support import import_root
from uhi.numpy_plottable import ensure_plottable_histogram

import unsmear
from unsmear import InputError, Response, UnsmearWarning
from unsmear.histograms.convert import read_histogram

TRUE, SEEN = events(3000)
RESPONSE = counted(TRUE, SEEN)
X = SEEN[~np.isnan(SEEN)]


def written(path, **objects):
    root = import_root()
    with root.TFile(str(path), "recreate") as file:
        for name, item in objects.items():
            file.WriteTObject(item, name, "SingleKey")
    return uproot.open(path)


@pytest.mark.parametrize(
    "data",
    [
        np.histogram(X, EDGES),
        np.histogramdd(X[:, None], [EDGES]),
        list(np.histogram(X, EDGES)),
        filled(X).to_numpy(flow=True),
        Figure().subplots().hist(X, EDGES),
        ensure_plottable_histogram(np.histogram(X, EDGES)),
        json.loads(
            json.dumps(filled(X), default=uhi.io.json.default), object_hook=uhi.io.json.object_hook
        ),
        SimpleNamespace(_to_uhi_=filled(X)._to_uhi_),
        *(
            filled(X, storage=storage)
            for storage in ("double", "int64", "unlimited", hist.storage.AtomicInt64())
        ),
        hist.Hist(hist.axis.Integer(0, 500)).fill(X.astype(int)),
        hist.Hist(hist.axis.Variable(EDGES, flow=False)).fill(X),
    ],
    ids=lambda data: type(data).__name__,
)
def test_python_histograms_as_data(data):
    read = unsmear.unfold(data, RESPONSE).data
    assert read.values().tolist() == read.variances().tolist() == np.histogram(X, EDGES)[0].tolist()


@pytest.mark.parametrize(
    "storage", [bh.storage.Mean(), bh.storage.WeightedMean(), bh.storage.MultiCell(2)]
)
def test_storages_without_counts_are_refused(storage):
    with pytest.raises(InputError, match=f"{type(storage).__name__} storage.*counts"):
        unsmear.unfold(bh.Histogram(bh.axis.Variable(EDGES), storage=storage), RESPONSE)


def test_root_objects_without_counts_are_refused(tmp_path):
    root = import_root()
    objects = {
        "profile": root.TProfile("", "", 6, EDGES),
        "graph": root.TGraph(),
        "poly": root.TH2Poly(),
    }
    objects["efficiency"] = root.TEfficiency("efficiency", "", 6, EDGES)
    with written(tmp_path / "h.root", **objects) as file:
        for name, item in objects.items():
            for each in (item, file[name]):
                with pytest.raises(InputError, match=item.ClassName()):
                    read_histogram(each, "it")
    with pytest.raises(InputError, match="null pointer"):
        read_histogram(root.MakeNullPointer(root.TH1D), "it")


def test_numpy_tuples_and_arrays_make_a_response():
    both = ~np.isnan(TRUE + SEEN)
    tuples = [np.histogram2d(SEEN[both], TRUE[both], [EDGES, EDGES])]
    tuples += [np.histogram(x[~np.isnan(x)], EDGES) for x in (TRUE, SEEN)]
    arrays = [each[0] for each in tuples]
    for response in (
        Response.from_histograms(*tuples),
        Response.from_histograms(*arrays, bins=EDGES),
        Response.from_histograms(arrays[0], *tuples[1:]),
        Response.from_histograms(arrays[0].T, *arrays[1:], bins=EDGES, truth_axis=0),
    ):
        assert_same_response(response, RESPONSE)
        assert response.truth.axes[0].edges.tolist() == EDGES.tolist()
    assert_same_response(Response.from_histograms(*arrays), RESPONSE)
    with pytest.raises(InputError, match="without flow bins"):
        Response.from_histograms(np.pad(arrays[0], 1), bins=EDGES)


def test_a_tuples_infinite_bins_are_its_flow():
    migration = filled(np.nan_to_num(SEEN), np.nan_to_num(TRUE))
    assert_same_response(Response.from_histograms(migration.to_numpy(flow=True)), RESPONSE)


@pytest.mark.parametrize("kind", ["THnD", "THnF", "THnSparseD", "THnSparseF"])
@pytest.mark.parametrize("weighted", [False, True])
def test_thn(kind, weighted, tmp_path):
    """The sizes put a sparse histogram's bit fields on both sides of a power of 2."""
    bins, rng = np.array([6, 2, 5, 70], np.intc), np.random.default_rng(0)
    points, weights = (
        rng.uniform(-0.1, 1.1, (300, 4)),
        rng.integers(1, 4, 300) * 0.5 if weighted else np.ones(300),
    )
    made = getattr(import_root(), kind)("h", "", 4, bins, np.zeros(4), np.ones(4))
    made.GetAxis(1).Set(2, np.array([0, 0.25, 1]))
    if weighted:
        made.Sumw2()
    for point, weight in zip(points, weights, strict=True):
        made.Fill(point, weight)
    axes = [hist.axis.Regular(n, 0, 1) if n > 2 else hist.axis.Variable([0, 0.25, 1]) for n in bins]
    expected = hist.Hist(*axes, storage="weight").fill(*points.T, weight=weights)
    with written(tmp_path / "h.root", h=made) as file:
        for read in (read_histogram(made, "it"), read_histogram(file["h"], "it")):
            np.testing.assert_array_equal(
                read.sums, [expected.values(flow=True), expected.variances(flow=True)]
            )
            assert (read.has_variances, read.axes[1].edges) == (weighted, (0, 0.25, 1))


def test_histograms_in_lists(tmp_path):
    root = import_root()
    with uproot.recreate(tmp_path / "flat.root") as file:
        file.update(dict(zip(("response", "truth", "measured"), three(TRUE, SEEN), strict=True)))
    with root.TFile(str(tmp_path / "flat.root")) as flat:
        outer, inner, array, folder = (
            root.TList(),
            root.THashList(),
            root.TObjArray(),
            root.TFolder("folder", ""),
        )
        inner.SetName("inner")
        for collection, name in (
            (outer, "response"),
            (inner, "truth"),
            (array, "measured"),
            (folder, "truth"),
        ):
            collection.Add(flat.Get(name))
        outer.Add(inner)
        written(tmp_path / "h.root", task=outer, array=array, folder=folder).close()
        for collection in (outer, inner, array, folder.GetListOfFolders()):
            collection.Clear("nodelete")
    for truth in ("task/inner/truth", "folder/truth"):
        loaded = unsmear.load(
            tmp_path / "h.root", response="task/response", truth=truth, measured="array/measured"
        )
        assert_same_response(loaded, RESPONSE)
    with pytest.raises(InputError, match="did you mean 'task/response'"):
        unsmear.load(tmp_path / "h.root", response="response")


def test_roots_labels_are_read_by_bin(tmp_path):
    """Labels are stored in the order in which they were set, and filling by label leaves spare
    bins.
    """
    root = import_root()
    backwards, grown, partly = (root.TH1D("", "", bins, 0, bins) for bins in (3, 2, 3))
    for number, label in [(3, "c"), (1, "a"), (2, "b")]:
        backwards.GetXaxis().SetBinLabel(number, label)
    for histogram in (backwards, grown):
        for label in "abbccc":
            histogram.Fill(label, 1)
    partly.GetXaxis().SetBinLabel(3, "more")
    assert grown.GetNbinsX() == 4
    with written(tmp_path / "h.root", backwards=backwards, grown=grown, partly=partly) as file:
        for each in (backwards, grown, file["backwards"], file["grown"]):
            read = read_histogram(each, "it")
            assert (read.axes[0].categories, read.inside.values.tolist()) == (
                ("a", "b", "c"),
                [1, 2, 3],
            )
        assert read_histogram(file["partly"], "it").axes[0].categories == ()


def test_bins_that_stopped_counting_warn():
    full = import_root().TH1F("", "", 2, 0, 2)
    full.SetBinContent(1, 2**24 - 1)
    for _ in range(5):
        full.Fill(0.5)
    with pytest.warns(UnsmearWarning, match="stopped at 16,777,216.*TH1D"):
        read_histogram(full, "it")
