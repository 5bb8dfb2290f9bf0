import warnings

import pytest

import unsmear
from unsmear.analysis.wording import in_config_keys, recorded
from unsmear.exceptions import Diagnostic, Remedy, Setting, warn


@pytest.mark.parametrize(
    ("setting", "config"),
    [
        (Setting("Spline"), 'estimator = "spline"'),
        (Setting("Likelihood", shape="data"), 'method = { name = "likelihood", shape = "data" }'),
        (Setting("DrellYan", jet_eta=None), "selection.jet_eta = false"),
        (Setting("cross_section", unit="fb"), 'cross_section.unit = "fb"'),
        (Setting("Background", free=True), "backgrounds.NAME.free = true"),
        (Setting("unfold", fakes=...), "fakes = ..."),
        (Setting("run", bins=[30.0, 40.5]), "bins = [30, 40.5]"),
        (Setting("checks.closure", seed=1), "Python's unsmear.checks.closure(seed=1)"),
    ],
)
def test_remedies_name_config_keys(setting, config):
    error = unsmear.InputError(Diagnostic("it fails", Remedy("use {}", setting)))
    assert in_config_keys(error) == f"it fails; use {config}"


def test_the_users_own_text_is_left_alone():
    assert in_config_keys("DrellYan.root:\n  run=3 SVD(k=3)") == "DrellYan.root: run=3 SVD(k=3)"


def test_warnings_are_recorded_once_and_passed_on_to_the_callers_filters():
    seen = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", unsmear.FitWarning)
        with recorded(seen, "pt"):
            warn("empty")
            warn("empty")
            warn("hidden", unsmear.FitWarning)
    assert (seen, [str(one.message) for one in caught]) == (["empty", "hidden"], ["pt: empty"])
