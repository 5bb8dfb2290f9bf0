"""Programs written against an earlier release keep working, with the same numbers."""

import warnings

import numpy as np
import pytest
import released_0_2
from released_numbers import CALLS, RECORDS, pinned, tolerances

import unsmear


@pytest.fixture(autouse=True)
def _quietly_in_an_empty_folder(tmp_path, monkeypatch):
    """A later release may warn of more."""
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", unsmear.UnsmearWarning)
        yield


@pytest.mark.parametrize(
    ("release", "call"),
    [(release, call) for release, record in RECORDS.items() for call in record["numbers"]],
)
def test_numbers(release, call):
    found = CALLS[release][call]()
    for name, expected in pinned(release, call).items():
        np.testing.assert_allclose(found[name], expected, *tolerances(call, expected), err_msg=name)


def test_flags_and_their_defaults():
    now = released_0_2.flags()
    assert {flag: now.get(flag, "lost") for flag in RECORDS["0.2.0"]["flags"]} == RECORDS["0.2.0"][
        "flags"
    ]


def test_config_keys_and_saved_keys():
    now = {"config": released_0_2.config_keys(), **released_0_2.saved_keys()}
    for kind, keys in RECORDS["0.2.0"]["keys"].items():
        assert sorted(set(keys) - set(now[kind])) == [], kind


@pytest.mark.parametrize("release", RECORDS)
def test_names_arguments_and_defaults(release):
    now, then = released_0_2.interface(), RECORDS[release]["signatures"]
    assert [name for name in then if name not in now] == []
    for name, parameters in then.items():
        present = {each[0]: (place, *each[1:]) for place, each in enumerate(now[name] or [])}
        for place, (parameter, kind, default) in enumerate(parameters or []):
            if kind == "KEYWORD_ONLY" and "VAR_KEYWORD" in (each[1] for each in present.values()):
                continue
            assert parameter in present, f"{name} lost {parameter}"
            assert kind in ("KEYWORD_ONLY", "VAR_KEYWORD") or present[parameter][:2] == (
                place,
                kind,
            ), f"{name} moved {parameter}"
            assert default in (None, present[parameter][2]), (
                f"{name} changed the default of {parameter}"
            )
