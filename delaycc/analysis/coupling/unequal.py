"""Two units that differ, or that act differently on each other."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.levels import PairLevels
from delaycc.analysis.coupling.pair_result import CoupledPair
from delaycc.analysis.coupling.pairing import Pairing
from delaycc.analysis.coupling.terms import CouplingLike, Terms, require_neighbour
from delaycc.analysis.coupling.unequal_pair import UnequalPair
from delaycc.engine.arrays import Array
from delaycc.errors import ArgumentError, ModelError
from delaycc.model.arguments import ParameterValues
from delaycc.model.model import Model, states_of
from delaycc.model.pickling import portable
from delaycc.printing.tables import html_table, number
from delaycc.reduction.equations.export import EXPORT_TOLERANCE
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import real, real_array, whole
from delaycc.stages.cycle import Cycle, any_cycle, orbit_of
from delaycc.stages.system import System, as_system

# One coupling for both units, or what each of them receives.
CouplingsLike: TypeAlias = CouplingLike | Sequence[CouplingLike | None]
Stage: TypeAlias = System | Cycle | Reduction
# Two cycles of one model are the same if they are within this part of the swing at so many phases.
_SAME_CYCLE = 1e-7
_COMPARED = 17


def units_of(given: object) -> tuple[Stage, Stage]:
    """The latest stage of each of two units. One that is not in a list stands for both."""
    units = list(given) if isinstance(given, list | tuple) else [given, given]
    if len(units) != 2:
        raise ArgumentError(
            f"A list of units must have two, not {len(units)}. For more, couple one model and use "
            "coupling.network(graph, strength, parameters=...)."
        )

    def stage(unit: object) -> Stage:
        unit = getattr(unit, "reduction", unit)
        return unit if isinstance(unit, Cycle | Reduction) else as_system(unit)

    first = stage(units[0])
    return first, first if units[1] is units[0] else stage(units[1])


def couplings_of(given: object, first: Stage, second: Stage) -> tuple[CouplingLike, CouplingLike]:
    """What each unit receives. One coupling gives each the terms on the states that it has."""
    if isinstance(given, Mapping):
        models = [as_system(unit).model for unit in (first, second)]
        received = [{k: term for k, term in given.items() if _has(model, k)} for model in models]
        for key in given:
            if key not in received[0] and key not in received[1]:
                listed = " and ".join(", ".join(model.state_names) for model in models)
                raise ModelError(f"The coupling names {key}, but the units' states are {listed}.")
        return received[0], received[1]
    parts = list(given) if isinstance(given, list | tuple) else []
    if len(parts) != 2 or not all(isinstance(part, Mapping | None) for part in parts):
        raise ModelError(
            "A coupling is a mapping from state to expression, or a list of two: what the first "
            f"unit receives and what the second does, with None for nothing. It is not "
            f"{reprlib.repr(given)}."
        )
    return parts[0] or {}, parts[1] or {}


def _has(model: Model, key: object) -> bool:
    try:
        return bool(states_of(model).complex_positions(key)) or model.index(key) >= 0
    except (ArgumentError, ModelError):
        return False


def are_copies(first: Stage, second: Stage, received: Sequence[CouplingLike]) -> bool:
    """Whether the units are one oscillator, in the same equations, and act alike on each other."""
    if received[0] != received[1]:
        return False
    if first is second:
        return True
    a, b = (as_system(unit).model for unit in (first, second))
    if (a.states, a.rhs, a.events, dict(a.parameters), dict(a.quantities)) != (
        (b.states, b.rhs, b.events, dict(b.parameters), dict(b.quantities))
    ):
        return False
    if isinstance(first, System) and isinstance(second, System) and a.history is b.history:
        return True
    if isinstance(first, Reduction) and isinstance(second, Reduction):
        frames = [(one.frame, one.modes, one.order) for one in (first, second)]
        if frames[0] != frames[1]:
            return False
    # One model may have several cycles.
    one, another = any_cycle(first), any_cycle(second)
    phases = np.linspace(0, one.period, _COMPARED)
    apart = np.abs(one(phases) - another(phases)) / orbit_of(one).scale
    return bool(apart.max() < _SAME_CYCLE)


class UnequalCoupling(CoupledPair):
    """How two different units act on each other. Made by `couple`, from a list of two.

    The levels, and the check of each answer against the full equation, are those of a `Coupling`.
    Phase differences and frequencies are measured in the time of the first unit.

    Attributes
    ----------
    reductions : (Reduction, Reduction)
        Those of the two free units.
    """

    reductions: tuple[Reduction, Reduction]
    _chosen: bool

    def __init__(
        self,
        reductions: tuple[Reduction, Reduction],
        terms: tuple[CouplingLike, CouplingLike],
        parameters: ParameterValues | None = None,
        *,
        chosen: bool = True,
    ) -> None:
        frames = [frame_of(reduction) for reduction in reductions]
        first, second = (
            Interaction(unit, Terms.between(unit.model, sender.model, got, parameters), sender)
            for unit, sender, got in zip(frames, frames[::-1], terms, strict=True)
        )
        require_neighbour(first.terms, second.terms)
        levels = PairLevels(Pairing((first, second)))
        self._set(reductions=tuple(reductions), _levels=levels, _chosen=chosen)

    @property
    def period(self) -> float:
        """The period T of the first unit when it is free."""
        return self.reductions[0].period

    @property
    def detuning(self) -> float:
        """The second unit's free frequency over the first's, less 1."""
        return self._levels.pairing.detuning

    @property
    def terms(self) -> tuple[Mapping[str, sp.Expr], ...]:
        """For each unit, what is added to the equation of each coupled state, by its name."""
        links = self._levels.pairing.links
        return tuple(MappingProxyType(link.terms.arguments()[0]) for link in links)

    @property
    def parameters(self) -> Mapping[str, float]:
        """The parameters of the coupling alone, by name."""
        return MappingProxyType(self._link(0).terms.arguments()[1])

    def interaction(self, psi: ArrayLike, unit: int = 0) -> Array:
        """H(ψ): how much faster a unit runs, at unit strength, whose neighbour leads it by ψ.

        Parameters
        ----------
        psi : array_like
            Phase differences, in the time of that unit.
        unit : {0, 1}
            The unit that receives.

        Returns
        -------
        ndarray
            H, in the shape of `psi`.
        """
        result: Array = self._link(unit).function(real_array(psi, "psi"))[..., 0][()]
        return result

    def series(
        self, psi: sp.Expr | None = None, unit: int = 0, *, tol: float = EXPORT_TOLERANCE
    ) -> sp.Expr:
        """H as a Fourier series.

        Parameters
        ----------
        psi : expression, optional
            Its argument, by default the symbol psi.
        unit : {0, 1}
            The unit that receives.
        tol : float
            The error at which the series is cut, as a part of the largest value of H.

        Returns
        -------
        expression
            A sum of sines and cosines.
        """
        link = self._link(unit)
        return link.series(tol)[0](link.psi if psi is None else sp.sympify(psi, strict=True))

    def pair(self, strength: float) -> UnequalPair:
        """The two units at one strength.

        Parameters
        ----------
        strength : float
            The factor on the coupling's terms.

        Returns
        -------
        UnequalPair
            The units, ready to simulate or export.
        """
        return UnequalPair(self, real(strength, "strength"), self._levels)

    def _link(self, unit: int) -> Interaction:
        if whole(unit, "unit", 0) > 1:
            raise ArgumentError(f"unit must be 0 or 1, not {unit}.")
        return self._levels.pairing.links[unit]

    def __reduce__(self) -> tuple[Any, ...]:
        terms = tuple(map(dict, self.terms))
        return portable(_restored, self.reductions, terms, dict(self.parameters), self._chosen)

    def _received(self) -> list[str]:
        return [
            ", ".join(f"{name} gets {term}" for name, term in terms.items()) or "nothing"
            for terms in self.terms
        ]

    def _summary(self) -> str:
        first, second = self._received()
        return f"detuning {self.detuning:.6g}; unit 0: {first}; unit 1: {second}"

    def _repr_html_(self) -> str:
        rows = [
            (k, ", ".join(one.system.model.state_names), number(one.period), received)
            for k, (one, received) in enumerate(zip(self.reductions, self._received(), strict=True))
        ]
        caption = f"UnequalCoupling: detuning {self.detuning:.6g}"
        return html_table(caption, rows, ("unit", "states", "free period", "coupling"))


def was_chosen(coupling: UnequalCoupling) -> bool:
    """The keyword `chosen` with which `UnequalCoupling` makes this one again."""
    return coupling._chosen


def _restored(
    reductions: tuple[Reduction, Reduction],
    terms: tuple[CouplingLike, CouplingLike],
    parameters: ParameterValues,
    chosen: bool,
) -> UnequalCoupling:
    return UnequalCoupling(reductions, terms, parameters, chosen=chosen)
