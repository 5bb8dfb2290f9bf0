"""The numbers of each release, and the corrections that have been made to them since.

``python tests/released_numbers.py`` lists the numbers that have moved. Once it is clear that the
released ones were wrong, ``python tests/released_numbers.py "REASON" CALL...`` records the new.
"""

import contextlib
import io
import json
import sys
import tempfile
import warnings

import numpy as np
import released
import released_0_2
from support import FIXTURES

RECORDS = {
    "0.1.0": json.loads((FIXTURES / "released.json").read_text()),
    "0.2.0": json.loads((FIXTURES / "released_0_2.json").read_text()),
}
CALLS = {"0.1.0": released.CALLS, "0.2.0": released_0_2.CALLS}
CORRECTED = json.loads((FIXTURES / "corrected.json").read_text())


def pinned(release, call):
    """Return what a call must give: the release's numbers, except for those that were corrected."""
    corrected = CORRECTED.get(f"{release}-{call}", {}).get("numbers", {})
    return RECORDS[release]["numbers"][call] | corrected


def tolerances(call, expected):
    """Return the relative and the absolute tolerance. A fit repeats only to its own precision."""
    is_fit = any(word in call for word in ("spline", "likelihood", "forward"))
    relative = 1e-5 if is_fit else 1e-7
    return relative, relative * np.abs(expected).max()


def _moved(release, call):
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        found = CALLS[release][call]()
    return {
        name: found[name]
        for name, expected in pinned(release, call).items()
        if not np.allclose(found[name], expected, *tolerances(call, expected))
    }


def _report(release, call, moved):
    released = RECORDS[release]["numbers"][call]
    for name, numbers in moved.items():
        change = np.abs(np.subtract(numbers, released[name])).max() / np.abs(released[name]).max()
        print(f"{release}-{call}: {name} is {change:.2g} of its largest from the release's")


def _record(key, moved, reason):
    entry = CORRECTED.setdefault(key, {"reasons": [], "numbers": {}})
    entry["reasons"] = list(dict.fromkeys([*entry["reasons"], reason]))
    rounded = np.vectorize(lambda value: float(f"{value:.10g}"))
    entry["numbers"] |= {name: rounded(numbers).tolist() for name, numbers in moved.items()}
    entries = (
        f'"{name}": {{\n  "reasons": {json.dumps(each["reasons"], ensure_ascii=False)},\n'
        f'  "numbers": {json.dumps(each["numbers"])}\n}}'
        for name, each in sorted(CORRECTED.items())
    )
    (FIXTURES / "corrected.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")


def _main(reason=None, *chosen):
    warnings.simplefilter("ignore")
    for release, record in RECORDS.items():
        for call in record["numbers"]:
            if reason is None or f"{release}-{call}" in chosen:
                moved = _moved(release, call)
                _report(release, call, moved)
                if reason and moved:
                    _record(f"{release}-{call}", moved, reason)


if __name__ == "__main__":
    _main(*sys.argv[1:])
