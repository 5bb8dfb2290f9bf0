"""The paper's two studies and the coverage study each return plain data that JSON can hold."""

from unsmear.studies.coverage import coverage
from unsmear.studies.drell_yan import drell_yan
from unsmear.studies.jet_model import (
    JET_EDGES,
    jet_matrix,
    jet_pairs,
    jet_resolution,
    jet_spectrum,
    jet_truth,
)
from unsmear.studies.jets import jets

__all__ = [
    "JET_EDGES",
    "coverage",
    "drell_yan",
    "jet_matrix",
    "jet_pairs",
    "jet_resolution",
    "jet_spectrum",
    "jet_truth",
    "jets",
]
