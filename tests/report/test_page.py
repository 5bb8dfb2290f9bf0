import io
import os
import shutil
from dataclasses import replace

import numpy as np
import published
import pytest
import toy
from matplotlib.image import imsave
from published import MARKUP

import unsmear
from unsmear.checks import Check
from unsmear.events.provenance import Provenance
from unsmear.predictions.agreement import Agreement
from unsmear.report import tables
from unsmear.report.captions import CAPTIONS
from unsmear.report.figures import Picture
from unsmear.report.pages import Page, observable_page
from unsmear.report.verdict import Verdict, findings_of
from unsmear.settings import describe

CHECKS = {
    "Closure": Check(True, "fine"),
    "Refolding": Check(False, f"p = 0 {MARKUP}", advice="regularise less"),
    "Bottom line": Check(None, "not made: no errors"),
}


@pytest.fixture(scope="module")
def result():
    sources = {name: toy.response(seed=seed) for seed, name in enumerate([MARKUP, *"abcdefgh"], 2)}
    found = unsmear.unfold(toy.pairs(seed=1), toy.response(), variations=sources)
    return replace(
        found,
        checks=CHECKS,
        settings={**found.settings, "files": {"mc": ["long_name" * 30, MARKUP]}},
    )


def grey_png():
    picture = io.BytesIO()
    imsave(picture, np.eye(810), format="png")
    return picture.getvalue()


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium, without a network."""
    programs = shutil.which("chromium"), shutil.which("chromedriver")
    if not all(programs) and not os.environ.get("CI"):
        pytest.skip("needs chromium and chromedriver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    offline = (
        "disable-background-networking disable-component-update disable-sync disable-quic "
        "no-first-run"
    )
    for flag in [
        "headless",
        "disable-gpu",
        *offline.split(),
        "host-resolver-rules=MAP * ~NOTFOUND",
    ]:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


def each(browser, selector, value="innerText"):
    return browser.execute_script(
        f"return [...document.querySelectorAll(arguments[0])].map(e => e.{value})", selector
    )


def assert_fits_and_fetches_nothing(browser):
    assert set(each(browser, "img", "src.slice(0, 5)")) == {"data:"}
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    for width in (320, 390, 1280):
        screen = {"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": width < 600}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        assert each(browser, "html", "scrollWidth")[0] <= width
        assert min(each(browser, "img", "width")) > min(0.85 * width, 400)
        assert each(browser, ".verdict", "getBoundingClientRect().bottom")[0] < 700


def test_one_observables_page_in_a_browser(browser, result, tmp_path):
    files, findings = {"png": grey_png()}, findings_of(result, ["a warning", MARKUP])
    page = Page("", MARKUP, result, findings, [Picture(kind, "", files) for kind in CAPTIONS])
    (tmp_path / "report.html").write_text(
        observable_page(page, Agreement({}), None, MARKUP), "utf-8"
    )
    browser.get((tmp_path / "report.html").as_uri())
    assert each(browser, ".verdict") == [
        "1 of 2 checks failed. 1 more could not be made. 2 warnings to read."
    ]
    assert each(browser, ".findings li", "className") == [
        "failed",
        "warning",
        "warning",
        "unmade",
        "passed",
    ]
    assert each(browser, ".findings .failed p") == ["What to do: regularise less"]
    sections = [
        "Spectrum",
        "Table by source",
        "Data and refolded result",
        "Response",
        "Cut flow",
        "Settings",
    ]
    assert each(browser, "h2") == each(browser, "nav a") == sections

    # Users' text is shown as it is, and nothing is fetched.
    assert (browser.title, each(browser, "h1"), each(browser, "script")) == (MARKUP, [MARKUP], [])
    assert each(browser, "pre", "textContent") == [MARKUP]
    assert f"{MARKUP} [%]" in each(browser, "th")
    assert each(browser, "img", "naturalWidth") == [810] * len(
        CAPTIONS.keys() - {"nuisances", "channels"}
    )
    assert_fits_and_fetches_nothing(browser)


def test_the_measurements_report_in_a_browser(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("unsmear.report.figures.CAPTIONS", ["cross_section"])
    checks = {"pt": CHECKS, "abs_eta": {"Closure": CHECKS["Closure"]}}
    results = published.results()
    results = results.replace(
        {name: replace(results[name], checks=checks[name]) for name in checks}
    )
    predictions, groups = {"LO": published.prediction(MARKUP)}, {MARKUP: "jes"}
    unsmear.save_report(
        tmp_path / "a", results, title=MARKUP, predictions=predictions, groups=groups
    )
    folder = (tmp_path / "a").rename(tmp_path / "moved here")
    browser.get((folder / "report.html").as_uri())

    verdict = "1 of 3 checks failed. 1 more could not be made. No warnings."
    assert (each(browser, ".verdict"), each(browser, "script")) == ([verdict], [])
    assert each(browser, ".observables li", "className") == ["failed", "passed"]
    assert each(browser, "#what-needs-attention li", "className") == ["failed", "unmade"]
    total = unsmear.compare(results, predictions)["LO"].total
    assert f"All together\t{total.chi2:.1f} / {total.ndf}" in each(browser, "#predictions tr")[-1]
    assert len(each(browser, "img")) == 3
    assert_fits_and_fetches_nothing(browser)

    browser.find_element("link text", "abs_eta").click()
    assert each(browser, ".verdict") == ["1 of 1 check passed. No warnings."]
    assert f"{MARKUP} [%]" in each(browser, "th")
    assert each(browser, "figure a", "href") == [(folder / "abs_eta/cross_section.pdf").as_uri()]
    assert (folder / "abs_eta/cross_section.pdf").read_bytes().startswith(b"%PDF")
    browser.find_element("link text", "All observables").click()
    assert each(browser, ".verdict") == [verdict]


def test_a_channels_failed_check_is_in_the_verdict():
    combined = published.combined()
    failing = replace(combined.channels["ee"], checks={"Refolding": CHECKS["Refolding"]})
    findings = findings_of(replace(combined, channels={**combined.channels, "ee": failing}), [])
    assert (Verdict.of(findings).kind, findings[0].name) == ("failed", "ee: Refolding")


@pytest.mark.parametrize(
    ("names", "warnings", "verdict"),
    [
        (["Closure"], [], "passed: 1 of 1 check passed. No warnings."),
        (["Closure"], ["odd"], "warning: 1 of 1 check passed. 1 warning to read."),
        (["Bottom line"], [], "warning: No check was made. No warnings."),
        ([], [], "warning: No check was made. No warnings."),
    ],
)
def test_only_a_checked_and_quiet_result_looks_good(result, names, warnings, verdict):
    checked = replace(result, checks={name: CHECKS[name] for name in names})
    assert ": ".join(Verdict.of(findings_of(checked, warnings))) == verdict


def test_only_named_or_far_pulled_parameters_are_put_forward():
    assert set(tables.notable_nuisances(published.combined()).names) == {"top", "jes", "luminosity"}


def test_a_mask_and_scale_factors_stay_legible():
    selection = unsmear.DrellYan(
        lumi_mask={"1": [[1, 5], [8, 8]], "2": [[3, 4]]},
        scale_factors=[{"value": "0.9", "up": "1", "name": "id"}],
    )
    shown = tables.selections(Provenance(selections=(describe(selection),)))
    assert (shown["selection.lumi_mask"], shown["selection.scale_factors.1.up"]) == (
        "8 luminosity blocks in 2 runs",
        "1",
    )
