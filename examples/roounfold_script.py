"""A RooUnfold script. Only the import, and optionally ``estimator=``, are unsmear's."""

import hist
import numpy as np

from unsmear.roounfold import RooUnfoldBayes, RooUnfoldResponse, kCovariance

rng = np.random.default_rng(1)


def detect(truth):
    """A biased, smeared measurement, or None for an event that is lost."""
    return truth + rng.normal(-0.3, 0.6) if rng.random() < 0.8 else None


response = RooUnfoldResponse(20, 0.0, 10.0, estimator="spline")
for truth in rng.uniform(0, 10, 20_000):
    measured = detect(truth)
    if measured is None:
        response.Miss(truth)
    else:
        response.Fill(measured, truth)

true_values = 10 * rng.beta(2, 3, 10_000)
h_true = hist.new.Reg(20, 0, 10).Weight().fill(true_values)
h_measured = (
    hist.new.Reg(20, 0, 10).Weight().fill([y for y in map(detect, true_values) if y is not None])
)

unfolding = RooUnfoldBayes(response, h_measured, 4)
h_unfolded, covariance = unfolding.Hunfold(), unfolding.Eunfold(kCovariance)
unfolding.PrintTable(h_true)
print(
    f"Unfolded total: {h_unfolded.sum().value:.0f} ± {covariance.sum() ** 0.5:.0f}, of "
    f"{len(true_values)}"
)
