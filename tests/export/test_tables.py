import csv
import os
import shutil
import subprocess

import hist
import numpy as np
import published
import pytest

import unsmear
from unsmear.export.latex import as_latex
from unsmear.export.tables import spectrum_table

AWKWARD = [
    r"100% & #1 _ ~ ^ \ { [x] <b> | -- é ř χ² 日",
    r"\input{nosuch} $\input{nosuch}$ \write18{x} \end{tabular}",
    r"$a^b^c$",
    r"$a_$ $\frac$ $}{$ $x^\bar{t}$ $x_\log$ $x_{\rm a}\rm_b$ $a'^2$ $5",
    r"$^^5cinput$ $%$",
    r"$p_\mathrm{T}^{\ell\ell} \geq 5\,\text{GeV}$, $t\bar{t}$, $\sqrt{s}$ $\mathrm{\sqrt{}}$",
    "p_{T}^{jet}, |#eta|, #nosuch",
    "*[1cm]\n\nnew paragraph",
    "=cmd|' /C calc'!A0",
]


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.reader(stream))


def simple(**variations):
    """14,400 ± 120 and 4 ± 2 events, of which a background is 30 with an error of 30 ⊕ 40."""
    response = unsmear.Response.from_matrix(np.eye(2), [1, 1], [0, 1, 2])
    top = unsmear.Tally([0, 1, 2]).fill(unsmear.Pairs(None, [0.5], [30.0]))
    backgrounds = {"top": unsmear.Background(top, uncertainty=4 / 3)}
    options = {"backgrounds": backgrounds, "variations": variations}
    return unsmear.unfold([14_400, 4], response, "least_squares", **options)


def test_the_table_by_source():
    table = spectrum_table(simple(), None)
    assert table.header == ["Bin", "Events", "± total", "data [%]", "simulation [%]", "top [%]"]
    assert table.rows[0] == ["[0, 1)", "14370", "130", "0.84", "0.00", "0.35"]


def test_groups_add_up_to_the_total_and_a_misspelt_source_is_told_of(tmp_path):
    result = simple(
        jes_a=np.array([14_430, 4]), jes_b=np.array([14_440, 4]), q=np.array([14_405, 4])
    )
    groups = {"Jets": "jes*", "Again": ["jes_a", "top"]}
    unsmear.save_tables(tmp_path, result, groups=groups)
    header, first, _ = rows_of(tmp_path / "spectrum.csv")
    assert header[4:] == ["Statistical error", "Jets error", "Again error", "Other error"]
    assert first == ["0", "1", "14370", "140", "120", "50", "50", "5.0"]
    row = r"{[}0, 1) & $14370$ & $140$ & $0.84$ & $0.35$ & $0.35$ & $0.03$ \\"
    assert row in (tmp_path / "spectrum.tex").read_text()
    with pytest.warns(unsmear.UnsmearWarning, match="did you mean 'top'"):
        unsmear.save_tables(tmp_path, result, groups={"Backgrounds": ["topp"]})


def test_the_tables_of_several_observables_have_the_predictions(tmp_path):
    results, predictions = published.results(), {"LO": published.prediction("=Pythia")}
    unsmear.save_tables(tmp_path, results, predictions=predictions)
    agreement = unsmear.compare(results, predictions)["LO"]
    tests = [*agreement.values(), agreement.total]
    assert [row[:4] for row in rows_of(tmp_path / "chi2.csv")[1:]] == [
        [name, "'=Pythia", f"{test.chi2:.2f}", str(test.ndf)]
        for name, test in zip(["pt", "abs_eta", "All together"], tests, strict=True)
    ]
    header, *rows = rows_of(tmp_path / "spectrum_pt.csv")
    column = np.array(rows, float)[:, header.index("'=Pythia")]
    np.testing.assert_allclose(column, agreement.predicted["pt"].values, rtol=0.005)


def test_marked_bins():
    result, table = published.marked(), spectrum_table(published.marked(), None)
    daggers = [row[2].endswith("†") for row in table.rows]
    assert daggers[:-1] == result.rests_on_smoothness[:-1].tolist()
    assert float(table.rows[5][3]) == pytest.approx(result.free_errors[5], rel=0.05)
    assert float(table.rows[-1][1].removeprefix("< ")) == pytest.approx(
        result.upper_limits()[-1], 0.05
    )
    assert list(table.facts) == ["†", "<"]


def test_a_bin_that_was_not_measured_has_no_number(tmp_path):
    response = unsmear.Response.from_matrix(np.diag([1.0, 0]), [1, 1], [0, 1, 2])
    with pytest.warns(unsmear.UnsmearWarning, match="no simulated event"):
        result = unsmear.unfold([100, 0], response)
    unsmear.save_tables(tmp_path, result)
    assert rows_of(tmp_path / "spectrum.csv")[2] == ["1", "2", "", "", "", ""]
    assert set(spectrum_table(result, None).rows[1][1:]) == {"–"}


def test_plain_formulas_stay_formulas():
    assert as_latex(r"Jet $p_\text{T}$, 5%") == r"Jet $p_\mathrm{T}$, 5\%"
    assert as_latex("|#eta| of jet_1") == r"$|\eta|$ of jet\_1"
    assert as_latex(AWKWARD[5]).count("$") == 8


def test_latex_compiles_whatever_the_names_are(tmp_path):
    if not shutil.which("pdflatex") and not os.environ.get("CI"):
        pytest.skip("needs pdflatex")
    labels = hist.axis.StrCategory([*AWKWARD, *map(str, range(40))], label=AWKWARD[0])
    migration = hist.Hist(labels, labels)
    migration[...] = np.eye(len(labels)) * 1e4
    data = np.full(len(labels), 1e18)
    awkward = unsmear.unfold(
        data,
        unsmear.Response.from_histograms(migration),
        "bin_by_bin",
        variations=dict.fromkeys(AWKWARD, 1.1 * data),
    )
    results = {"a_b": awkward, "marked": published.marked(), **published.results()}
    predictions = {text: published.prediction() for text in AWKWARD[:3]}
    groups = {text: text for text in AWKWARD}
    unsmear.save_tables(tmp_path, results, predictions=predictions, groups=groups)
    command = [
        "pdflatex",
        "-interaction=nonstopmode",
        "-halt-on-error",
        "-no-shell-escape",
        "all.tex",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    assert (tmp_path / "all.pdf").read_bytes().startswith(b"%PDF")
    assert [row[0] for row in rows_of(tmp_path / "spectrum_a_b.csv")[1:10]] == [
        *AWKWARD[:-1],
        "'" + AWKWARD[-1],
    ]
