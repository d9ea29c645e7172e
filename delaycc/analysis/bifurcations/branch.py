"""The one kind of result for a curve of solutions, whatever the solutions are."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import FOLD
from delaycc.engine.branches.stability import HOPF, PERIOD_DOUBLING, TORUS
from delaycc.printing.tables import html_table
from delaycc.results import Result

# A repr lists this many special points, and a notebook's table this many.
_IN_REPR, _IN_TABLE = 4, 20


class Branch(Result):
    """Solutions in order along one parameter, with the bifurcations among them.

    Each array has a row for each point. `CycleBranch`, `LockedBranch` and `PairBranch` add the
    columns that describe their own solutions.

    Attributes
    ----------
    parameter : str
        The name of the quantity that varies.
    values : ndarray
        Its value at each point.
    stable : ndarray of bool
        Whether each solution is stable.
    kinds : tuple of str
        The name of each special point, such as "fold", and "" for the others.
    ends : tuple of str
        Why the branch ends before its first point, and after its last.
    """

    parameter: str
    values: Array
    stable: Array
    kinds: tuple[str, ...]
    ends: tuple[str, str]

    @property
    def folds(self) -> Array:
        """The parameter at each fold, sorted."""
        return values_at([self], FOLD)

    @property
    def period_doublings(self) -> Array:
        """The parameter at each period doubling, sorted."""
        return values_at([self], PERIOD_DOUBLING)

    @property
    def torus_points(self) -> Array:
        """The parameter at each torus bifurcation, sorted."""
        return values_at([self], TORUS)

    @property
    def hopf_points(self) -> Array:
        """The parameter at each Hopf point, sorted."""
        return values_at([self], HOPF)

    def stretches(self) -> list[tuple[bool, slice]]:
        """The runs of points that are stable or not. Neighbouring runs share a point."""
        runs: list[tuple[bool, slice]] = []
        for first, second in pairwise(range(len(self))):
            # A special point is neither stable nor unstable, so it has no say.
            votes = [self.stable[k] for k in (first, second) if not self.kinds[k]]
            stable = bool(votes) and all(votes)
            continues = runs and runs[-1][0] == stable and not self.kinds[first]
            start = runs.pop()[1].start if continues else first
            runs.append((stable, slice(start, second + 1)))
        return runs

    def __len__(self) -> int:
        return len(self.kinds)

    def _extent(self) -> str:
        span = f"{self.values.min():.6g} to {self.values.max():.6g}"
        return f"{len(self)} points, {self.parameter} from {span}"

    def _summary(self) -> str:
        found = [f"{self.kinds[k]} at {self.values[k]:.8g}" for k in special_rows(self)]
        if len(found) > _IN_REPR:
            found[_IN_REPR:] = ["..."]
        return "; ".join([self._extent(), *found])

    def _repr_html_(self) -> str:
        rows = [(self.kinds[k], f"{self.values[k]:.10g}") for k in special_rows(self)[:_IN_TABLE]]
        head = ("point", self.parameter) if rows else ()
        return html_table(f"{type(self).__name__}: {self._extent()}", rows, head)


def special_rows(branch: Branch) -> list[int]:
    """The rows of a branch's bifurcations."""
    return [row for row, kind in enumerate(branch.kinds) if kind]


def values_at(branches: Sequence[Branch], *kinds: str) -> Array:
    """The sorted values of the parameter at the special points of these kinds."""
    values = [branch.values[np.isin(branch.kinds, kinds)] for branch in branches]
    return np.sort(np.concatenate([np.empty(0), *values]))
