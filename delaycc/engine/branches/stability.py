"""Stability from eigenvalues or multipliers, and the tests that show how it changes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array

BRANCH_POINT = "branch point"
HOPF = "Hopf"
PERIOD_DOUBLING = "period doubling"
TORUS = "torus"
# A test is never exactly zero, so that it has a sign. Products of two must not underflow either.
_LEAST_TEST = 1e-100


@dataclass(frozen=True, eq=False)
class Stability:
    """The eigenvalues or multipliers of a solution, as `values`, the least stable first.

    `unstable` counts those that grow. Each of the `tests` passes through zero at the bifurcation
    that it is named for.
    """

    values: Array
    unstable: int
    tests: Mapping[str, float]

    @property
    def stable(self) -> bool:
        return self.unstable == 0

    @classmethod
    def of_eigenvalues(cls, values: Array) -> Stability:
        values = np.array(values, dtype=complex)
        values = values[np.lexsort((-values.imag, -values.real))]
        tests = {
            BRANCH_POINT: _test(values.real[values.imag == 0]),
            HOPF: _test(values.real[values.imag > 0]),
        }
        return cls(values, int((values.real > 0).sum()), tests)

    @classmethod
    def of_multipliers(cls, values: Array) -> Stability:
        values = np.array(values, dtype=complex)
        values = values[np.lexsort((-values.imag, -np.abs(values)))]
        real = values.real[values.imag == 0]
        tests = {
            BRANCH_POINT: _test(real - 1),
            PERIOD_DOUBLING: _test(-1 - real),
            TORUS: _test(np.abs(values[values.imag > 0]) - 1),
        }
        return cls(values, int((np.abs(values) > 1).sum()), tests)


def _test(excess: Array) -> float:
    """The least distance from the boundary, with a sign that flips whenever one crosses it."""
    nearest = max(float(np.abs(excess).min()), _LEAST_TEST) if excess.size else 1.0
    return -nearest if (excess > 0).sum() % 2 else nearest
