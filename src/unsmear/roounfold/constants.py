"""RooUnfold's constants, under each name that scripts use for them."""

from enum import IntEnum

from unsmear.exceptions import InputError


class UnsupportedError(InputError, NotImplementedError):
    """An option of RooUnfold's that this layer lacks."""


kDefault, kNoError, kErrors, kCovariance, kErrorsToys, kCovToys = range(-1, 5)
kCovToy = kCovToys
kNone, kBayes, kSVD, kBinByBin, kTUnfold, kInvert, kIDS, kGP, kPoisson = range(9)
kNoSystematics, kAll, kNoMeasured = range(3)
kBiasSD, kBiasSDM, kBiasRMS = range(3)


class RooUnfolding:
    """The error treatments, algorithms, choices of systematics and errors of the bias."""

    class ErrorTreatment(int):
        """C++'s enum, for scripts that write ``ErrorTreatment.kErrors`` or
        ``ErrorTreatment(1)``.
        """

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
    """The penalties. Not plain numbers, because RooUnfoldTUnfold's third argument may be either
    this or tau.
    """

    kRegModeNone = 0
    kRegModeSize = 1
    kRegModeDerivative = 2
    kRegModeCurvature = 3


kRegModeNone, kRegModeSize, kRegModeDerivative, kRegModeCurvature = TUnfold
