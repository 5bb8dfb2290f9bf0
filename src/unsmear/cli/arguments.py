"""The command line's grammar. It imports nothing heavy."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

_ESTIMATORS = (
    "spline (the default for events of one dimension), histogram (otherwise), kernel, "
    "local_linear, local_kernel or location_scale"
)
_METHODS = (
    "dagostini (the default), tikhonov, svd, ids, least_squares, bin_by_bin, forward_fold or "
    "likelihood"
)
_BINS = "COUNT:LOW:HIGH, or edges with commas; several dimensions are joined by x"


class UsageError(Exception):
    """Something that a command needs was given neither as a flag nor in the config file."""


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from unsmear.version import __version__

        print("unsmear", __version__)
        parser.exit()


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments. A flag that is not given is None, so that the config can fill it."""
    parser = argparse.ArgumentParser(
        "unsmear",
        description="Correct a measured spectrum for the detector's smearing.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _init(_command(commands, "init", "look at files, and write a config file that runs as it is"))
    _run(_command(commands, "run", "unfold data with the response of a simulation"))

    show = _command(
        commands, "show", "summarise an ntuple, a tally, a result or any other ROOT file"
    )
    show.add_argument("files", nargs="+", metavar="FILES", help="file.root:name picks one object")
    show.add_argument("--tree", metavar="NAME", help="the tree to show, if a file has several")
    show.add_argument("--all", action="store_true", help="do not shorten long lists")

    tally = _command(commands, "tally", "fill one batch job's share of events into a tally file")
    tally.add_argument("mc", nargs="*", metavar="FILES", help="events, or tallies to merge")
    tally.add_argument(
        "-o", "--output", metavar="FILE", required=True, help="the ROOT file to write"
    )
    _reading(tally)

    compare = _command(
        commands, "compare", "rank the estimators on a simulation by cross-validation"
    )
    compare.add_argument("mc", nargs="*", metavar="FILES", help="simulated events or tallies")
    compare.add_argument("--estimators", nargs="+", metavar="NAME", help="default: all")
    compare.add_argument("--folds", type=int, default=5, metavar="N", help="default: 5")
    compare.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    compare.add_argument("-o", "--output", metavar="DIR", help="also write the numbers and a plot")
    _reading(compare)
    for one_sample in (tally, compare):
        one_sample.add_argument("--channel", metavar="NAME", help="use this channel's keys")

    _command(commands, "schema", "print the config file's JSON schema")
    _studies(_command(commands, "study", "reproduce the paper's studies, or measure coverage"))
    # Bins that start below zero would be taken for a flag.
    joined: list[str] = []
    for argument in arguments:
        if (
            joined
            and joined[-1] in ("--bins", "--measured-bins", "--rebin")
            and re.match(r"-[\d.]", argument)
        ):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return parser.parse_args(joined)


def _command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=summary[0].upper() + summary[1:] + ".", allow_abbrev=False
    )
    parser.set_defaults(parser=parser)
    return parser


def _count(text: str) -> int:
    """Parse a whole number, which may be written as 1e6."""
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _iterations(text: str) -> int | str:
    return text if text.lower() == "auto" else _count(text)


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", metavar="FILE.toml", help="further settings; flags override it")
    add("--bins", help=f"{_BINS} (default: 40:20:400, or those of a saved input)")
    add("--measured-bins", metavar="BINS", help="if they differ from --bins")
    add("--tree", metavar="NAME", help="the tree to read, if a file has several")
    add(
        "--truth-axis",
        metavar="AXIS",
        help="of a response histogram: x, y, an axis's number or its name",
    )
    add("--cache", metavar="DIR", help="keep what is filled here, and never read a file twice")
    add("--timeout", type=float, metavar="SECONDS", help="for a silent server (default: 30)")
    add("--workers", type=int, metavar="N", help="local processes (default: as many as pay)")
    add("--scheduler", metavar="ADDRESS", help="read on this Dask cluster")
    add(
        "--skip-bad-files",
        action="store_true",
        default=None,
        help="leave out unreadable files, and list them",
    )


def _init(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILES",
        help="the simulation and the data, which have no particle level",
    )
    add(
        "--data",
        nargs="+",
        default=[],
        metavar="FILES",
        help="data that have one, such as pseudo-data",
    )
    add("-o", "--output", default="unsmear.toml", metavar="FILE", help="default: unsmear.toml")
    add("--force", action="store_true", help="replace that file if it exists")
    add("--tree", metavar="NAME", help="the tree to read, if a file has several")
    add("--truth", metavar="BRANCH", help="of a flat ntuple (default: told from the names)")
    add("--measured", metavar="BRANCH", help="likewise")


def _run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    files: Any = {"nargs": "+", "action": "extend", "metavar": "FILES"}
    add(
        "--mc",
        **files,
        help=(
            "events, tallies, a saved response or RooUnfoldResponse, or "
            "file.root:response,truth,measured"
        ),
    )
    add("--data", **files, help="events, tallies, or a histogram as file.root:name")
    add(
        "-o",
        "--output",
        metavar="DIR",
        help="the folder for unfolded.root, report.html and the plots",
    )
    add("--dry-run", action="store_true", help="check the config and every file, and stop")
    add("--estimator", metavar="NAME", help=_ESTIMATORS)
    add("--method", metavar="NAME", help=_METHODS)
    add(
        "--iterations",
        type=_iterations,
        metavar="N",
        help="for dagostini: a number, or auto (default: 4)",
    )
    add("--delta", type=float, help="for tikhonov (default: chosen from the data)")
    add("--k", type=int, help="for svd (default: chosen from the data)")
    add(
        "--shape",
        metavar="OF",
        help="for likelihood: take the spectrum within the bins from the data or the simulation",
    )
    add("--rebin", metavar="BINS", help="merge the unfolded bins into these")
    add(
        "--non-closure",
        action="store_true",
        default=None,
        help="add the reweighted closure's shift as an error",
    )
    add("--style", metavar="NAME", help="an mplhep style, such as CMS or ATLAS")
    add("--label", metavar="TEXT", help='text above each plot, such as "CMS Preliminary"')
    add("--hepdata", action="store_true", default=None, help="also write a HEPData submission")
    add(
        "--pyhf",
        action="store_true",
        default=None,
        help="also write the likelihood as a pyhf workspace",
    )
    add("--combine", action="store_true", default=None, help="also write it as a Combine datacard")
    add(
        "--remaining-luminosity",
        type=float,
        metavar="L",
        help="if data files are skipped, that of the rest",
    )
    add(
        "--no-checks",
        dest="checks",
        action="store_false",
        default=None,
        help="skip closure and the other checks",
    )
    add(
        "--no-plots",
        dest="plots",
        action="store_false",
        default=None,
        help="skip the plots and the report",
    )
    _reading(parser)


def _studies(parser: argparse.ArgumentParser) -> None:
    studies = parser.add_subparsers(dest="study", required=True, metavar="STUDY")
    jets = _command(studies, "jets", "the paper's sections 4 and 5, on simulated inclusive jets")
    drell_yan = _command(studies, "drell-yan", "the paper's section 6, on Drell-Yan events")
    coverage = _command(
        studies, "coverage", "how often one-sigma intervals hold the truth, on the jets"
    )
    drell_yan.add_argument(
        "files", nargs="+", metavar="FILES", help="Delphes, NanoAOD or flat pairs"
    )
    coverage.add_argument("--estimators", nargs="+", metavar="NAME", help="default: all")
    repeated = {"mc-events": "1e5", "seed": "0", "workers": "all cores"}
    defaults = {
        jets: {"repetitions": "1000", "data-events": "1e8", **repeated},
        drell_yan: {"mc-events": "1e5", "seed": "none, which splits in the files' order"},
        coverage: {
            "trials": "500",
            "data-events": "1e6",
            "iterations": "4",
            "bootstrap-trials": "100",
            "replicas": "40",
            **repeated,
        },
    }
    for study, flags in defaults.items():
        study.add_argument(
            "-o",
            "--output",
            metavar="DIR",
            required=True,
            help="the folder for results.json and the figures",
        )
        for flag, default in flags.items():
            study.add_argument(f"--{flag}", type=_count, metavar="N", help=f"default: {default}")
