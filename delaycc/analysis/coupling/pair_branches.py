"""The result of following a pair's locked states over one quantity."""

from __future__ import annotations

import delaycc
from delaycc.analysis.bifurcations.branch import special_rows
from delaycc.analysis.coupling.branches import PairBranch
from delaycc.results import Result


class PairBranches(Result):
    """A pair's locked states over one quantity. Made by `Coupling.branches`.

    Attributes
    ----------
    coupling : Coupling or UnequalCoupling
        How the two units act on each other.
    over : str
        The name of the quantity that varies.
    span : (float, float)
        Its lowest and its highest value.
    strength : float or None
        The strength, or None if that is what varies.
    level : str
        The equations that were used.
    branches : tuple of PairBranch
        Each branch, and for equal units its mirror image if that is another.
    confirmed : bool or None
        Whether the full equation has these branches, with their stability, and no other stable
        one. None if that was not checked.
    """

    coupling: delaycc.Coupling | delaycc.UnequalCoupling
    over: str
    span: tuple[float, float]
    strength: float | None
    level: str
    branches: tuple[PairBranch, ...]
    confirmed: bool | None = None

    @property
    def special(self) -> list[tuple[str, float, float]]:
        """Each fold and change of stability as (kind, value, phase difference), by value."""
        found = [
            (branch.kinds[k], float(branch.values[k]), float(branch.phase_difference[k]))
            for branch in self.branches
            for k in special_rows(branch)
        ]
        return sorted(found, key=lambda point: point[1:])

    def _summary(self) -> str:
        mark = ", not confirmed by the full equation" if self.confirmed is False else ""
        return (
            f"{len(self.branches)} over {self.over} from {self.span[0]:g} to {self.span[1]:g}, "
            f"{len(self.special)} special points, level {self.level}{mark}"
        )
