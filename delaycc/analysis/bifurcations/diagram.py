"""The whole bifurcation diagram of a model, in one parameter or in two."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence

import numpy as np

from delaycc.analysis.bifurcations.curves import BifurcationCurve
from delaycc.analysis.bifurcations.cycles import CycleBranch
from delaycc.analysis.bifurcations.equilibrium_branches import EquilibriumBranch, checked_bounds
from delaycc.analysis.bifurcations.special import SpecialPoint
from delaycc.analysis.bifurcations.survey import Survey, curves_through
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, NoCycleError, collected_warnings, warn
from delaycc.model.arguments import ParameterKey
from delaycc.printing.tables import html_table, text_table
from delaycc.progress import progress_bar
from delaycc.results import Result
from delaycc.stages.arguments import whole
from delaycc.stages.steady import autonomous
from delaycc.stages.system import System, SystemLike

Part = EquilibriumBranch | CycleBranch | BifurcationCurve
_HEAD = ("on", "point", "at", "")


class Diagram(Result):
    """Equilibria, cycles and their bifurcations, as `bifurcation_diagram` finds them.

    Print it for a table of its special points.

    Attributes
    ----------
    system : System
        The system, with each varying parameter at its value or else at the nearest bound.
    bounds : dict
        The range (low, high) of each varying parameter, by its name.
    equilibria : tuple of EquilibriumBranch
        The branches of equilibria along the first parameter.
    cycles : tuple of CycleBranch
        The branches of cycles along it. Each follows the branch on which it is born.
    curves : tuple of BifurcationCurve
        With a second parameter, the curves through their Hopf points, folds, period doublings and
        torus points.
    notes : tuple of str
        What was left out, and each warning that the search gave.
    """

    system: System
    bounds: dict[str, tuple[float, float]]
    equilibria: tuple[EquilibriumBranch, ...]
    cycles: tuple[CycleBranch, ...]
    curves: tuple[BifurcationCurve, ...]
    notes: tuple[str, ...]

    @property
    def parts(self) -> dict[str, Part]:
        """Every branch and curve, under a name such as "cycles 2"."""
        groups: dict[str, Sequence[Part]] = {
            "equilibria": self.equilibria,
            "cycles": self.cycles,
            "curve": self.curves,
        }
        return {
            f"{word} {k}": part for word, group in groups.items() for k, part in enumerate(group, 1)
        }

    @property
    def special(self) -> tuple[SpecialPoint, ...]:
        """The special points of all parts. One at which two branches meet is there twice."""
        return tuple(point for part in self.parts.values() for point in part.special)

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = []
        for name, part in self.parts.items():
            columns = {part.parameter: part.values}
            if isinstance(part, BifurcationCurve):
                name, columns = f"{name} ({part.kind})", part.parameters
            points = {point.row: (point.kind, _remark(point)) for point in part.special}
            ends = {0: ("end", part.ends[0]), len(part) - 1: ("end", part.ends[1])}
            for row, (kind, remark) in sorted((ends | points).items()):
                place = ", ".join(f"{key} = {values[row]:.10g}" for key, values in columns.items())
                rows.append((name if row == 0 else "", kind, place, remark))
        return rows

    def __str__(self) -> str:
        return "\n".join([text_table([_HEAD, *self._rows()]), *self.notes])

    def _summary(self) -> str:
        curves = f", {len(self.curves)} curves" if len(self.bounds) > 1 else ""
        return (
            f"in {' and '.join(self.bounds)}, {len(self.equilibria)} branches of equilibria, "
            f"{len(self.cycles)} of cycles{curves}"
        )

    def _repr_html_(self) -> str:
        return html_table(
            " ".join([f"Diagram {self._summary()}.", *self.notes]), self._rows(), _HEAD
        )


def _remark(point: SpecialPoint) -> str:
    words = [] if np.isnan(point.period) else [f"period {point.period:.8g}"]
    if point.kind == "Hopf" and point.supercritical is not None:
        words.append("supercritical" if point.supercritical else "subcritical")
    return ", ".join(words)


@one_blas_thread()
def bifurcation_diagram(
    system: SystemLike,
    vary: Mapping[ParameterKey, Sequence[float]],
    *,
    doublings: int = 2,
    progress: bool | None = None,
) -> Diagram:
    """Find the equilibria and cycles over the range of a parameter, from nothing but the model.

    It follows the equilibria that it finds at the parameter's value and at both bounds, and every
    branch that is born at their Hopf points and branch points, and so on. It then adds the cycle
    that the model's history reaches, if that is on none of them.

    Parameters
    ----------
    system : SystemLike
        An autonomous model, or any result made from one.
    vary : mapping
        The bounds (low, high) of one parameter. With a second, the bifurcations that are found at
        its present value are followed as curves, up to its bounds.
    doublings : int
        How many period doublings in a row are passed. Those of the last branch are still located.
    progress : bool, optional
        Whether to show a progress bar. By default, long work in a terminal or a notebook has one.

    Returns
    -------
    Diagram

    Raises
    ------
    ArgumentError
        If `vary` does not have the bounds of one or two parameters.
    NoCycleError
        If neither an equilibrium nor a cycle is found.

    Warns
    -----
    DelayccWarning
        If a branch or a curve stops early, or cannot be started. The rest is kept.

    Examples
    --------
    >>> found = bifurcation_diagram("hutchinson", {"r": (1, 2)})
    >>> found.cycles[0].hopf_points.round(8)
    array([1.57079633])
    """
    compiled, doublings = autonomous(system), whole(doublings, "doublings", 0)
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        raise ArgumentError(
            'vary must have the bounds of one or two parameters, as {"tau": (0.3, 1.6)} does, and '
            f"not be {reprlib.repr(vary)}."
        )
    bounds = {compiled.model.parameter(key).name: checked_bounds(vary[key]) for key in vary}
    if len(bounds) < len(vary):
        raise ArgumentError(f"vary has {next(iter(bounds))} twice. Give it one range.")
    compiled = compiled.with_parameters(
        {name: float(np.clip(compiled.parameters[name], *ends)) for name, ends in bounds.items()}
    )
    first, *second = bounds
    curves = []
    with progress_bar(progress, "diagram", unit="branches") as bar, collected_warnings() as doubts:
        survey = Survey(compiled, first, bounds[first], doublings, bar.update)
        survey.run()
        for name in second:
            curves = curves_through(survey.branches, bounds[first], name, bounds[name], bar.update)
    doubts = list(dict.fromkeys(doubts))
    if not survey.branches:
        raise NoCycleError(
            f"Neither an equilibrium nor a cycle was found in this range of {first}. Give the "
            f"model a history near one. {' '.join(doubts[:1])}".strip()
        )
    for doubt in doubts:
        warn(doubt)
    return Diagram(
        compiled,
        bounds,
        tuple(one for one in survey.branches if isinstance(one, EquilibriumBranch)),
        tuple(one for one in survey.branches if isinstance(one, CycleBranch)),
        tuple(curves),
        (*survey.notes, *doubts),
    )
