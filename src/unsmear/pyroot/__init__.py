"""This package has `unsmear.roounfold`'s names, and gives ROOT's TH1D, TH2D, TVectorD and TMatrixD.

It needs ROOT. As RooUnfold's own import does, this one also makes the classes available as
``ROOT.RooUnfoldBayes`` and so on, and lets ROOT's files read and write responses.
"""

try:
    import ROOT
except ImportError as error:
    raise ImportError("unsmear.pyroot needs ROOT; without it, use unsmear.roounfold") from error

from unsmear import roounfold
from unsmear.pyroot.directories import teach_directories
from unsmear.pyroot.wrappers import (  # noqa: F401 (they are in __all__)
    RooUnfold,
    RooUnfoldBayes,
    RooUnfoldBinByBin,
    RooUnfoldGP,
    RooUnfoldIds,
    RooUnfoldInvert,
    RooUnfoldPoisson,
    RooUnfoldResponse,
    RooUnfoldSvd,
    RooUnfoldTUnfold,
)

__all__ = roounfold.__all__

# The constants are the same. The classes go into ROOT's Python module only, and hide none of C++'s
# from it.
globals().update({name: getattr(roounfold, name) for name in __all__ if name not in globals()})
vars(ROOT).update({name: globals()[name] for name in __all__ if name.startswith("RooUnfold")})
if not hasattr(ROOT, "TUnfold"):
    vars(ROOT)["TUnfold"] = roounfold.TUnfold
teach_directories()
