import io
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import toy
from matplotlib.image import imsave

import unsmear
from unsmear.checks import Check
from unsmear.events.provenance import Provenance
from unsmear.report import tables
from unsmear.report.page import CAPTIONS, page
from unsmear.settings import describe

MARKUP = """</td><script>document.title = 'ran'</script><img src="nosuch.png"> & <b>"""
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


@pytest.fixture(scope="module")
def browser(result, tmp_path_factory):
    """Headless Chromium, showing a report."""
    programs = shutil.which("chromium"), shutil.which("chromedriver")
    if not all(programs) and not os.environ.get("CI"):
        pytest.skip("needs chromium and chromedriver")
    from selenium import webdriver

    picture, path = io.BytesIO(), tmp_path_factory.mktemp("report") / "report.html"
    imsave(picture, np.eye(810), format="png")
    path.write_text(
        page(
            result,
            MARKUP,
            ["a warning", MARKUP],
            dict.fromkeys(CAPTIONS, picture.getvalue()),
            MARKUP,
        ),
        "utf-8",
    )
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
        driver.get(path.as_uri())
        yield driver


def each(browser, selector, value="innerText"):
    return browser.execute_script(
        f"return [...document.querySelectorAll(arguments[0])].map(e => e.{value})", selector
    )


def test_in_a_browser(browser):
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
    assert each(browser, "img", "naturalWidth") == [810] * len(CAPTIONS.keys() - {"nuisances"})
    assert set(each(browser, "img", "src.slice(0, 5)")) == {"data:"}
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0

    for width in (320, 390, 1280):
        screen = {"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": width < 600}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        assert each(browser, "html", "scrollWidth")[0] <= width
        assert min(each(browser, "img", "width")) > min(0.85 * width, 400)
        assert each(browser, ".verdict", "getBoundingClientRect().bottom")[0] < 700


@pytest.mark.parametrize(
    ("names", "warnings", "verdict"),
    [
        (["Closure"], [], 'passed">1 of 1 check passed. No warnings.'),
        (["Closure"], ["odd"], 'warning">1 of 1 check passed. 1 warning to read.'),
        (["Bottom line"], [], 'warning">No check was made. No warnings.'),
        ([], [], 'warning">No check was made. No warnings.'),
    ],
)
def test_only_a_checked_and_quiet_result_looks_good(result, names, warnings, verdict):
    checked = replace(result, checks={name: CHECKS[name] for name in names})
    assert f'class="verdict {verdict}<' in page(checked, "", warnings, {})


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


def test_the_table_by_source():
    response = unsmear.Response.from_matrix(np.eye(2), [1, 1], [0, 1, 2])
    top = unsmear.Background(
        unsmear.Tally([0, 1, 2]).fill(unsmear.Pairs(None, [0.5], [30.0])), uncertainty=4 / 3
    )
    table = tables.by_source(
        unsmear.unfold([14_400, 4], response, "least_squares", backgrounds={"top": top})
    )
    assert table.header == ["Bin", "Events", "± total", "data [%]", "simulation [%]", "top [%]"]
    # 120, 0 and 50 in quadrature
    assert table.rows[0] == ["[0, 1)", "14370", "130", "0.84", "0.00", "0.35"]
