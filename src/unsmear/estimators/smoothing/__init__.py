"""Penalised splines: the fitting that the smooth estimators share."""
