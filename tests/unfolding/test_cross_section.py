"""The luminosity and the units of a cross section."""

from dataclasses import replace

import hist
import numpy as np
import pytest

import unsmear
from unsmear import Background, InputError, Pairs, Tally, unfold
from unsmear.unfolding.result.cross_section import unit_of_label

EDGES = [0, 1, 2]
IDEAL = unsmear.Response.from_matrix(np.eye(2) / 2, [1, 1], EDGES)
SIMULATED = Tally(EDGES).fill(Pairs(None, [0.5] * 3000 + [1.5] * 1000))


def section(luminosity, uncertainty=0.0, **options):
    """As much background as signal in the first bin, at a luminosity of 100."""
    result = unfold([6000, 5000], IDEAL, backgrounds={"top": SIMULATED.normalised(40, luminosity)})
    return result.cross_section(luminosity, luminosity_uncertainty=uncertainty, **options)


@pytest.mark.parametrize("normalised", [False, True])
def test_the_luminosity_moves_a_background_that_was_normalised_to_it(normalised):
    up, down = (
        section(luminosity, normalised=normalised).spectrum.values()
        for luminosity in (100.01, 99.99)
    )
    shift = section(100, 0.02, normalised=normalised).shifts["luminosity"].up.values()
    np.testing.assert_allclose(shift, (up - down) / 0.02 * 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("background", "error"),
    [
        (SIMULATED.normalised(40, 100), 0.04),
        (Background([3000, 1000], follows_luminosity=True), 0.04),
        (Background(SIMULATED.normalised(40, 100), follows_luminosity=False), 0.02),
        (SIMULATED, 0.02),
    ],
)
def test_which_backgrounds_follow(background, error, tmp_path):
    unsmear.save(tmp_path / "r.root", unfold([6000, 5000], IDEAL, backgrounds={"top": background}))
    table = (
        unsmear.load(tmp_path / "r.root")
        .rebin([0, 1])
        .cross_section(100, luminosity_uncertainty=0.02)
    )
    assert table.covariances["luminosity"].values()[0] ** 0.5 == pytest.approx(
        error * table.spectrum.values()
    )


@pytest.mark.parametrize("method", ["dagostini", "likelihood"])
def test_the_uncertainty_may_be_given_to_unfold(method):
    backgrounds = {"top": SIMULATED.normalised(40, 100)}
    result = unfold(
        [6000, 5000], IDEAL, method, backgrounds=backgrounds, luminosity_uncertainty=0.02
    )
    for table in (
        result.cross_section(100),
        result.cross_section(100, luminosity_uncertainty=0.02),
    ):
        np.testing.assert_allclose(table.shifts["luminosity"].up.values(), [-2.4, -2], rtol=1e-3)
    with pytest.raises(InputError, match="in the result already"):
        result.cross_section(100, luminosity_uncertainty=0.03)


def test_a_background_of_another_luminosity():
    result = unfold([6000, 5000], IDEAL, backgrounds={"top": SIMULATED.normalised(40, 100)})
    with pytest.warns(
        unsmear.UnsmearWarning, match="normalised to a luminosity of 100, but the data's is 50"
    ):
        result.cross_section(50)
    assert result.cross_section(0.1, unit="fb").spectrum.values()[0] == pytest.approx(60_000)


def test_a_skipped_data_file():
    data = Tally.of_cells(
        SIMULATED.cells, replace(SIMULATED.provenance, skipped={"b.root": "cut short"})
    )
    result = unfold(data, IDEAL).rebin([0, 2])
    with pytest.raises(InputError, match=r"skipped, such as b\.root.*remaining_luminosity"):
        result.cross_section(100)
    assert result.cross_section(100, remaining_luminosity=50).spectrum.values() == pytest.approx(
        [80]
    )
    assert result.cross_section(normalised=True).spectrum.values() == pytest.approx([0.5])
    with pytest.raises(InputError, match="skipped"):
        unfold(data, IDEAL, backgrounds={"top": SIMULATED.normalised(1, 100)}).cross_section(
            normalised=True
        )


@pytest.mark.parametrize(
    ("unit", "labels"),
    [
        (
            "GeV",
            [
                "Jet $p_T$ [GeV]",
                "p_{T} (GeV)",
                "pT / GeV",
                "m in GeV",
                r"$p_T\ [\mathrm{GeV}]$",
                "pT(Z)[GeV] ",
            ],
        ),
        ("GeV/c", ["p_{T} (GeV/c)", "p [GeV/c]"]),
        ("GeV^2", ["Q^{2} [GeV^{2}]"]),
        (
            "",
            [
                "$|y|$",
                r"Jet $|\eta|$",
                "#eta_{jet}",
                "Number of jets",
                "abs(eta)",
                "Leading jet rapidity",
                "N_{jets}",
            ],
        ),
        (
            None,
            [
                "",
                "pT",
                "p_T(Z)",
                "m (ll)",
                "Jet_pt[0]",
                "x [0, 1]",
                "log(pT [GeV])",
                "log10(m/GeV)",
                "y",
                "theta",
            ],
        ),
        (
            None,
            [
                "log pT / GeV",
                "ln p_T [GeV]",
                "log(pT) (GeV)",
                "pT [leading]",
                "Jet pT at central rapidity",
            ],
        ),
    ],
)
def test_units_in_labels(unit, labels):
    assert {label: unit_of_label(label) for label in labels} == dict.fromkeys(labels, unit)


def result_on(*labels):
    axes = tuple(hist.axis.Regular(1, 0, 2, label=label) for label in labels)
    point = tuple([1.0] for _ in labels) if len(labels) > 1 else [1.0]
    tally = Tally(axes).fill(Pairs(point, point))
    return unfold(tally, unsmear.estimate(tally, "histogram"))


@pytest.mark.parametrize(
    ("labels", "options", "unit"),
    [
        (["pT (GeV)"], {}, "pb/GeV"),
        (["p [GeV/c]", "|y|"], {"unit": "fb"}, "fb/(GeV/c)"),
        (["pT [GeV]"], {"normalised": True}, "1/GeV"),
        (["pT"], {}, None),
        (["pT [GeV]", "x"], {}, None),
        (["pT"], {"differential": False}, "pb"),
        (["pT"], {"differential": False, "normalised": True}, ""),
        (["pT"], {"axis_units": "TeV"}, "pb/TeV"),
        (["pT", "x"], {"axis_units": ("GeV", "")}, "pb/GeV"),
    ],
)
def test_the_unit(labels, options, unit):
    table = result_on(*labels).cross_section(1.0, **options)
    assert table.unit == unit
    assert table.quantity.endswith(
        {None: "[pb per unit of the bins]", "": "section"}.get(unit, f"[{unit}]")
    )


def test_units_for_other_axes_are_refused():
    with pytest.raises(InputError, match="each of 2 axes"):
        result_on("pT", "y").cross_section(1.0, axis_units="GeV")
