"""The names of the report's files: the kinds of figure in order, each with its caption.

A figure's files are named by its kind. Each channel has its own stacks and figures of the response,
with its name after that.
"""

REPORT = "report.html"
OF_RESPONSE = "response", "diagnostics", "kernel", "pulls"
STACKS = "prefit", "postfit"
CAPTIONS = {
    "cross_section": (
        "The result with its statistical errors (bars) and its total uncertainty (hatched), and "
        "any predictions with their own uncertainty (shaded)."
    ),
    "spectrum": (
        "The result with its total uncertainty, and its ratio to the line. Any band is that "
        "line's own error."
    ),
    "slices": "The unfolded spectrum in each bin of the other axes.",
    "curve": (
        "The fitted smooth spectrum and its uncertainty. Variations are in the band only if they "
        "were profiled."
    ),
    "channels": "Each channel by itself, against their combination.",
    "uncertainties": "The relative uncertainty of each bin, by source.",
    "correlation": "The correlations between the bins. A comparison with a theory must use them.",
    "nuisances": "How far the fit moved and narrowed each nuisance parameter, and its impact.",
    "prefit": "The data against the simulation as it went into the fit.",
    "postfit": "The data against what the result expects after the fit.",
    "refolded": (
        "The result, sent through the detector again, should agree with the data within their "
        "errors."
    ),
    "scan": "The criterion that chose the strength of the regularisation.",
    "response": "The probability that an event of each truth bin is measured in each bin.",
    "diagnostics": "Where purity and stability are low, a bin's result rests on its neighbours.",
    "kernel": (
        "The fitted resolution (lines) over the simulated events (shaded), in a few truth bins."
    ),
    "pulls": (
        "The simulation's counts less the smooth response, in standard deviations. They should "
        "look like noise."
    ),
}


def not_drawn(what: str, error: BaseException) -> str:
    """Word the warning that something could not be drawn."""
    cause = " ".join(str(error).split())[:200] or type(error).__name__
    return f"{what} could not be drawn ({cause}); the numbers are not affected"
