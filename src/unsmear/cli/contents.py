"""What a named file holds: events, a tally, a response or a histogram."""

from unsmear.errors import InputError
from unsmear.estimators.response import Response
from unsmear.events.sources import Source, open_root
from unsmear.events.trees import find_tree
from unsmear.io import foreign
from unsmear.io.files import METADATA, load
from unsmear.tally.binning import Hist
from unsmear.tally.tally import Tally
from unsmear.unfolding.result import Result


def is_bad(source: Source) -> bool:
    try:
        with open_root(source.path) as file:
            return not file.keys()
    except InputError:
        return True


def holds_events(source: Source) -> bool:
    with open_root(source.path) as file:
        classes = file.classnames(cycle=False)
        trees = [name for name, kind in classes.items() if kind.endswith(("TTree", "RNTuple", "TNtuple", "TNtupleD"))]
        if source.name is not None:
            name = source.name.partition(";")[0].strip("/")
            return name in trees or (
                name not in classes and "," not in name and bool(trees) and METADATA not in classes
            )
        if not classes:
            find_tree(file, None)
        return bool(trees) and METADATA not in classes


def _require_saved(source: Source) -> None:
    if holds_events(source):
        raise InputError(f"{source}: holds events, but the files before it do not; make a tally of it first")


def load_simulation(source: Source) -> Tally | Response:
    _require_saved(source)
    names = (source.name or "").split(",")
    if len(names) not in (1, 3):
        raise InputError(f"{source}: name three histograms, as file.root:response,truth,measured")
    found: Tally | Response | Result = (
        load(source)
        if len(names) == 1
        else load(Source(source.path), **dict(zip(("response", "truth", "measured"), names, strict=True)))
    )
    return found.response if isinstance(found, Result) else found


def load_spectrum(source: Source) -> Tally | Hist:
    _require_saved(source)
    if source.name is not None:
        return foreign.load_histogram(source)
    with open_root(source.path) as file:
        saved = METADATA in file
        names = [name for name, kind in file.classnames(cycle=False).items() if kind.startswith(("TH1", "TH2", "TH3"))]
    found = load(source) if saved else None
    if isinstance(found, Tally):
        return found
    has = ", ".join(names[:12]) or "none"
    raise InputError(f"{source}: holds no events; name a histogram as file.root:name (it has {has})")
