"""These checks test a response against its simulation, and a result in several ways."""

from unsmear.checks.closure import closure, reweighted_closure, truth_agreement
from unsmear.checks.free_bins import free_bins_agreement
from unsmear.checks.refolding import bottom_line, refold
from unsmear.checks.response import Comparison, GoodnessOfFit, compare_estimators, goodness_of_fit
from unsmear.checks.review import review
from unsmear.unfolding.result.result import Check

__all__ = [
    "Check",
    "Comparison",
    "GoodnessOfFit",
    "bottom_line",
    "closure",
    "compare_estimators",
    "free_bins_agreement",
    "goodness_of_fit",
    "refold",
    "review",
    "reweighted_closure",
    "truth_agreement",
]
