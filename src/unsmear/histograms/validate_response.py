"""A response histogram and its two spectra must be counts of the same events.

The checks here tell such counts, which may have small weights or scale factors, from a matrix of
probabilities, a transposed one, or spectra with wrong variances.
"""

import numpy as np

from unsmear.exceptions import Diagnostic, InputError, Remedy, Setting, warn
from unsmear.histograms.binning import Binning
from unsmear.histograms.sumw import WeightSums
from unsmear.histograms.validate import (
    EXACT,
    MOST_EFFICIENT,
    has_one_weight,
    is_whole,
    knows_weights,
    spread,
    typical_weights,
    weight_ratio,
)
from unsmear.numerics.arrays import Bools, Floats, Ints, ratio

TRUTH_ON_X = Setting("from_histograms", truth_axis="x")
TRANSPOSED = Remedy(
    "is the response transposed? If its first axis is the truth, say so with {}", TRUTH_ON_X
)

DRIFT = 2e-3
"""A TH1F bin drifts by up to half of this in a million weighted entries. Its Sumw2 does not."""


def remainder(whole: WeightSums, part: WeightSums) -> tuple[WeightSums, Bools]:
    """Return a spectrum's events that are not in the response, and where that has too many.

    Only negative weights can make the rest negative, and then by no more than five of its standard
    deviations. A difference of values that the variances do not share is rounding, and is set to 0.
    """
    values, variances = whole.values - part.values, whole.variances - part.variances
    size, noise = np.abs(whole.values), 5 * np.sqrt(np.maximum(variances, 0))
    # The variances vouch for it, so allow many millions of entries.
    if knows_weights(whole) and knows_weights(part):
        rounding = size * np.where(variances >= -EXACT * whole.variances, 10 * DRIFT, EXACT)
    else:
        rounding = size * (EXACT if is_whole(part.values) else DRIFT)
    same_events = np.abs(variances) < 1e-9 * whole.variances
    unexplained = (values < -noise) | ((values < 0) & (variances <= EXACT * whole.variances))
    rounded = np.abs(values) <= np.where(same_events | unexplained, rounding, 1e-12 * size)
    rest = WeightSums(np.where(rounded, 0, values), np.maximum(variances, 0))
    return rest, values < -rounding - noise


def with_sound_variances(
    level: str, whole: WeightSums, part: WeightSums, bins: Binning
) -> WeightSums:
    """Return a spectrum, with the weights of the response's events if its own variances are wrong.

    ``part`` is the response's projection onto this level, and both have their flow bins. The
    variances are wrong if they only copy the contents while the response's show other weights, or
    if they are below those of the response, whose events the spectrum holds. Either would spoil
    the variance of the misses or the fakes, which is the difference. Scale factors can put a
    truth's variances below the response's rightly; `has_two_weights` deals with those.
    """
    own, inner = whole.at(bins.inside), part.at(bins.inside)
    if not knows_weights(inner):
        return whole
    implied = np.abs(whole.values) * part.event_weights
    holds_part = whole.values >= (1 - DRIFT) * part.values
    too_small = holds_part & (whole.variances < (1 - DRIFT) * part.variances)
    if not knows_weights(own):
        wrong = ~np.isclose(whole.variances, implied, rtol=DRIFT, atol=0)
    else:
        wrong = too_small & (level == "measured")
    if not wrong[bins.inside].any():
        return whole
    rest = "misses" if level == "truth" else "fakes"
    cause = (
        f"the {level} histogram's variances do not fit those of the response, which is part of "
        f"it, in bins {bins.list_bins(wrong[bins.inside])}, as when it was scaled before Sumw2; "
        f"the {rest} are taken to weigh as the response's events do"
    )
    warn(Diagnostic(cause, "if they do not, give it its variances"))
    return WeightSums(whole.values, np.where(wrong, implied, whole.variances))


def refuse_excess(level: str, bins: Binning, excess: Bools) -> None:
    if excess.any():
        cause = (
            f"the response holds more events than the {level} histogram in bins "
            f"{bins.list_bins(excess)}"
        )
        same = "they must come from the same events, with the same normalisation"
        raise InputError(Diagnostic(cause, same, TRANSPOSED))


def refuse_swapped(level: str, spectrum: Floats, cells: Floats, inside: Ints) -> None:
    """Refuse a response if a spectrum is its projection onto the wrong axis.

    With misses and fakes in its flow bins, a transposed response shows no excess.

    The ``cells`` are square, with this level's axis first. They and the ``spectrum`` have their
    flow bins.
    """
    own, own_inside, other = cells.sum(1), cells[:, inside].sum(1), cells.sum(0)
    *off_own, off_other = (
        np.abs(spectrum - projection)[inside].sum() for projection in (own, own_inside, other)
    )
    matches_other = np.allclose(spectrum[inside], other[inside], rtol=DRIFT, atol=0)
    if matches_other and min(off_own) > 100 * off_other + EXACT * np.abs(spectrum[inside]).sum():
        cause = f"the {level} histogram is the sum of the response onto its other axis"
        raise InputError(Diagnostic(cause, TRANSPOSED))


def has_two_weights(
    migration: WeightSums, truth: WeightSums, bins: Binning, oriented: bool
) -> bool:
    """Say whether the response's events have detector-level weights that the truth's lack.

    Any other excess over the truth is refused.

    ``oriented`` is true if the user has stated which axis is the truth.
    """
    columns = migration.total(0)
    excess = remainder(truth, columns)[1]
    if excess.any():
        refuse_excess("truth", bins, excess & _beyond_scale_factors(migration, truth, oriented))
        cause = (
            f"the efficiency exceeds 1 in truth bins {bins.list_bins(excess)}, so the response is "
            "taken to carry detector-level weights that the truth histogram lacks; for the "
            "simulation's error, they are assumed to be one factor in each truth bin"
        )
        warn(Diagnostic(cause, Remedy(f"if there are none, {TRANSPOSED.phrase}", TRUTH_ON_X)))
        return True
    heavier = bool((columns.variances > (1 + DRIFT) * truth.variances).any())
    if not (knows_weights(columns) and knows_weights(truth)):
        if heavier and knows_weights(truth):
            cause = (
                "the response's variances are not those of its weights, and exceed those of the "
                "truth histogram, so the simulation's error is wrong"
            )
            warn(Diagnostic(cause, "fill the response with Sumw2 before scaling it"))
        return False
    factor = _scale_factor(columns, truth)
    shown = weight_ratio(columns, truth) if heavier and factor == 1 else factor
    if not 1 / 2 < shown < MOST_EFFICIENT:
        cause = (
            f"the response's events weigh {shown:.3g} times as much as the truth histogram's, "
            "which is taken as a detector-level weight and scales the efficiency"
        )
        remedies = "if it is not, normalise the two alike", "give both their right variances"
        warn(Diagnostic(cause, *remedies))
    return factor != 1 or heavier


def _scale_factor(columns: WeightSums, truth: WeightSums) -> float:
    """Return how much heavier the response's events are, if the truth's have one weight; else 1.

    A fitted response keeps the raw counts' variances, so a difference within their fluctuation does
    not count.
    """
    if not has_one_weight(truth):
        return 1.0
    total = columns.total(0)
    factor = float(ratio(typical_weights(total), typical_weights(truth.total(0))))
    return factor if factor and abs(np.log(factor)) > DRIFT + 3 / np.sqrt(total.entries) else 1.0


def _beyond_scale_factors(migration: WeightSums, truth: WeightSums, oriented: bool) -> Bools:
    """Return the truth bins whose excess no scale factor explains.

    Weights can lift the efficiency above 1, but not the number of events (Σw)² / Σw², as
    transposing does.
    """
    columns, events = migration.total(0), truth.entries
    suspect = not oriented and _fits_transposed(migration, truth)
    too_high = (events >= min(100, events.max())) & (columns.values > MOST_EFFICIENT * truth.values)
    if not (knows_weights(columns) and knows_weights(truth)):
        return np.asarray(too_high | suspect | is_whole(migration.values))
    # If the weights vary, a part may have a few more effective events than the whole, by chance.
    by_chance = np.sqrt(events) if suspect else 0.05 * events + 3 * np.sqrt(events)
    by_chance *= not has_one_weight(truth)
    too_many = columns.entries > events * (1 + EXACT) + by_chance
    return np.asarray(too_high | too_many | (weight_ratio(columns, truth) > MOST_EFFICIENT))


def _fits_transposed(migration: WeightSums, truth: WeightSums) -> bool:
    rows = migration.total(1)
    if rows.values.shape != truth.values.shape:
        return False
    too_many = rows.entries > truth.entries + np.sqrt(truth.entries)
    return not (remainder(truth, rows)[1] & too_many).any()


_USUAL_EFFICIENCY = 0.2  # sums between this and 1 in most bins are hardly those of a spectrum
_SAME_WEIGHT = 1.3  # the ratio within which typical weights agree, with some tens of events
_FEW_EVENTS = 30  # the weights of so few may be far from typical


def refuse_probabilities(
    migration: WeightSums, truth: WeightSums | None, others: WeightSums
) -> None:
    """Refuse a response of probabilities.

    Counts follow the spectrum, and weigh as its events do. Probabilities do neither, at any
    efficiency.

    ``others`` is the total of further events of the same sample, which a truth bin's content would
    not have divided.
    """
    perfect = migration.values.shape[1] > 2 and (migration.values.sum(0) == 1).all()
    if is_whole(migration.values) and not perfect:
        return
    if perfect or not knows_weights(migration):
        migration = migration._replace(variances=np.zeros_like(migration.values))
    if (
        _normalised_alone(migration, others)
        if truth is None
        else _normalised_beside(migration, truth)
    ):
        raise InputError(
            "the response looks normalised, but event counts are needed; give the counts (and the "
            "truth histogram, if their weights are small), or use Response.from_matrix for "
            "probabilities"
        )


def _normalised_alone(migration: WeightSums, others: WeightSums) -> bool:
    """Say whether a response without a truth histogram holds probabilities.

    Column or row sums of at most 1 are probabilities, unless their errors show small weights.

    Dividing by a spectrum makes the weights fall as it rises, which leaves the sums more even than
    the weights.
    """
    doubtful = False
    for sums in (migration.total(0), migration.total(1)):
        sums = sums.at(sums.values > 0)
        if _all_equal(sums.values, 1) or _all_equal(sums.values, 100):
            return True
        if not len(sums.values) or sums.values.max() > 1.02:
            continue
        if not knows_weights(sums):
            return True
        if has_one_weight(sums) or len(sums.values) == 1:
            return False
        unevenness, of_weights = spread(sums.values), spread(typical_weights(sums))
        compensating = unevenness < of_weights / 2
        telling = len(sums.values) > 3 and of_weights > 0.5 and np.median(sums.entries) > 2
        if np.median(sums.values) > _USUAL_EFFICIENCY or (compensating and telling):
            return True
        doubtful |= compensating or unevenness < 0.3
    heavier = ratio(typical_weights(migration.total(0).total(0)), typical_weights(others))
    if doubtful and not 1 / _SAME_WEIGHT < heavier < _SAME_WEIGHT:
        warn(
            "the response is taken as counts of small weight, but its sums are as even as "
            "probabilities'; give the truth histogram to leave no doubt, or use "
            "Response.from_matrix for probabilities"
        )
    return False


def _normalised_beside(migration: WeightSums, truth: WeightSums) -> bool:
    """Say whether a response holds probabilities, by its truth histogram.

    Small or even sums beside a larger truth are probabilities, unless the events weigh as the
    truth's do.
    """
    columns = migration.total(0)
    filled = (columns.values > 0) & (truth.values > 0)
    if not filled.any() or _weigh_alike(columns, truth):
        return False
    own, spectrum = columns.values[filled], truth.values[filled]
    even, most = spread(own) < spread(own / spectrum) / 3, spectrum.max()
    if even and own.max() <= 100 * MOST_EFFICIENT < most:  # percentages
        return True
    for sums in (own, migration.total(1).values):
        # As counts, such sums would mean an efficiency below 3% in the fullest bin, or below 30%
        # with usual ones.
        dwarfed = most > 50 or (most > 5 and np.median(sums) > _USUAL_EFFICIENCY)
        if (sums.max() <= MOST_EFFICIENT and (even or dwarfed)) or (
            _all_equal(sums, 100) and np.ptp(spectrum) > 100
        ):
            return True
    return False


def _weigh_alike(columns: WeightSums, truth: WeightSums) -> bool:
    """Say whether the events' weights agree within a factor of 2, or of 20 for few events."""
    few = 0.5 < ratio(columns.values.sum() ** 2, columns.variances.sum()) < _FEW_EVENTS
    known = knows_weights(columns) and knows_weights(truth)
    return known and bool(abs(np.log(weight_ratio(columns, truth))) < np.log(20 if few else 2))


def _all_equal(sums: Floats, value: float) -> bool:
    return len(sums) > 1 and np.allclose(sums, value, rtol=EXACT)
