"""Derivatives by the coefficients, kept as the chain rule's factors, which is far faster."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from unsmear.numerics.arrays import Floats


class Term(NamedTuple):
    """A term is some of a row's local parameters, as ``design[row] @ coefficients.reshape(columns,
    parameters)``.
    """

    design: Floats
    parameters: slice
    coefficients: slice


def terms(*parts: tuple[Floats, int]) -> list[Term]:
    """Return the terms, from each one's design and number of local parameters, in their order."""
    found, parameter, coefficient = [], 0, 0
    for design, count in parts:
        size = design.shape[1] * count
        found.append(
            Term(
                design, slice(parameter, parameter + count), slice(coefficient, coefficient + size)
            )
        )
        parameter, coefficient = parameter + count, coefficient + size
    return found


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The Jacobian is J[row, cell, coefficient] = local[row, cell, parameter] × design[row,
    column].

    A row's cells depend on the coefficients only through its few local parameters, such as its
    location.
    """

    local: Floats
    terms: Sequence[Term]

    def transposed_times(self, values: Floats) -> Floats:
        """Return Jᵀ v, for v as [row, cell]."""
        by_row = (values[:, None] @ self.local)[:, 0]
        return np.concatenate(
            [(term.design.T @ by_row[:, term.parameters]).ravel() for term in self.terms]
        )

    def times(self, changes: Floats) -> Floats:
        """Return J S, as [row, cell, change], for S as [coefficient, change]."""
        rows, count = len(self.local), changes.shape[1]
        by_row = [
            term.design @ changes[term.coefficients].reshape(term.design.shape[1], -1)
            for term in self.terms
        ]
        return np.asarray(
            self.local @ np.concatenate([part.reshape(rows, -1, count) for part in by_row], 1)
        )

    def gram(self, weights: Floats) -> Floats:
        """Return Jᵀ W J, for the diagonal of W as [row, cell]."""
        weighted = self.local * np.sqrt(weights)[..., None]
        by_row, rows = weighted.transpose(0, 2, 1) @ weighted, len(weights)
        gram = np.empty((self.terms[-1].coefficients.stop,) * 2)
        for left, right in combinations_with_replacement(self.terms, 2):
            designs = left.design[:, :, None] * right.design[:, None]
            local = by_row[:, left.parameters, right.parameters]
            summed = (designs.reshape(rows, -1).T @ local.reshape(rows, -1)).reshape(
                designs.shape[1:] + local.shape[1:]
            )
            block = summed.transpose(0, 2, 1, 3).reshape(
                gram[left.coefficients, right.coefficients].shape
            )
            (
                gram[left.coefficients, right.coefficients],
                gram[right.coefficients, left.coefficients],
            ) = block, block.T
        return gram
