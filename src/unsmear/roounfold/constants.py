"""RooUnfold's constants stand here under each name that scripts use for them."""

from enum import IntEnum

from unsmear.exceptions import InputError


class UnsupportedError(InputError, NotImplementedError):
    """A script asked for an option of RooUnfold's that this layer lacks."""


kDefault, kNoError, kErrors, kCovariance, kErrorsToys, kCovToys = range(-1, 5)
kCovToy = kCovToys
kNone, kBayes, kSVD, kBinByBin, kTUnfold, kInvert, kIDS, kGP, kPoisson = range(9)
kNoSystematics, kAll, kNoMeasured = range(3)
kBiasSD, kBiasSDM, kBiasRMS = range(3)


class RooUnfolding:
    """RooUnfolding holds the constants for errors, algorithms, systematics and the bias."""

    class ErrorTreatment(int):
        """This enum serves scripts with ``ErrorTreatment.kErrors`` or ``ErrorTreatment(1)``."""

        kDefault, kNoError, kErrors, kCovariance, kErrorsToys, kCovToys = range(
            kDefault, kCovToys + 1
        )
        kCovToy = kCovToys

    kDefault, kNoError, kErrors, kCovariance = kDefault, kNoError, kErrors, kCovariance
    kErrorsToys, kCovToys, kCovToy = kErrorsToys, kCovToys, kCovToy
    kNone, kBayes, kSVD, kBinByBin, kTUnfold = kNone, kBayes, kSVD, kBinByBin, kTUnfold
    kInvert, kIDS, kGP, kPoisson = kInvert, kIDS, kGP, kPoisson
    kNoSystematics, kAll, kNoMeasured = kNoSystematics, kAll, kNoMeasured
    kBiasSD, kBiasSDM, kBiasRMS = kBiasSD, kBiasSDM, kBiasRMS


class TUnfold(IntEnum):
    """TUnfold names the penalties.

    They are not plain numbers, because RooUnfoldTUnfold's third argument may be a penalty or tau.
    """

    kRegModeNone = 0
    kRegModeSize = 1
    kRegModeDerivative = 2
    kRegModeCurvature = 3


kRegModeNone, kRegModeSize, kRegModeDerivative, kRegModeCurvature = TUnfold
