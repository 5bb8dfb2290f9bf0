"""What a report opens with: the checks and warnings of every observable and channel."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from unsmear.unfolding.result.result import Result

_KINDS = {False: "failed", None: "unmade", True: "passed"}
_ORDER = "failed", "warning", "unmade", "passed"  # what needs attention comes first


class Finding(NamedTuple):
    """A check or a warning. Its ``kind`` is "failed", "warning", "unmade" or "passed"."""

    kind: str
    name: str
    note: str
    advice: str = ""
    observable: str = ""


class Verdict(NamedTuple):
    """Findings in a few sentences. The ``kind`` is "passed" only if nothing needs attention."""

    kind: str
    text: str

    @classmethod
    def of(cls, findings: Sequence[Finding]) -> "Verdict":
        """Count the findings of each kind."""
        failed, warnings, unmade, passed = map([each.kind for each in findings].count, _ORDER)
        if failed:
            sentences = [f"{failed} of {_several(failed + passed, 'check')} failed."]
        elif passed:
            sentences = [f"{passed} of {_several(passed, 'check')} passed."]
        else:
            sentences = ["No check was made."]
        sentences += [f"{unmade} more could not be made."] * bool(unmade and passed + failed)
        sentences += [f"{_several(warnings, 'warning')} to read." if warnings else "No warnings."]
        kind = "failed" if failed else "warning" if warnings or unmade or not passed else "passed"
        return cls(kind, " ".join(sentences))


def _several(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def findings_of(result: Result, warnings: Sequence[str], observable: str = "") -> list[Finding]:
    """Return the checks of a result and of its channels, and the warnings, in order of urgency."""
    return in_order([*_checks(result, observable), *warned(warnings, observable)])


def warned(warnings: Sequence[str], observable: str = "") -> list[Finding]:
    """Return a finding for each distinct warning."""
    return [Finding("warning", "", text, "", observable) for text in dict.fromkeys(warnings)]


def in_order(findings: Sequence[Finding]) -> list[Finding]:
    """Return the findings with failures first and passed checks last."""
    return sorted(findings, key=lambda finding: _ORDER.index(finding.kind))


def _checks(result: Result, observable: str) -> Iterator[Finding]:
    own = list(result.checks.items())
    for channel, part in result.channels.items():
        unlisted = (item for item in part.checks.items() if item[1] not in result.checks.values())
        own += [(f"{channel}: {name}", check) for name, check in unlisted]
    for name, check in own:
        yield Finding(_KINDS[check.passed], name, check.note, check.advice, observable)
