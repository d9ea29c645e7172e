"""`couple`, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import sympy as sp
from numpy.typing import ArrayLike

from delaycc import limits
from delaycc.analysis.coupling.branches import PairBranches, nonzero
from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.network import Network
from delaycc.analysis.coupling.orbits import Ring
from delaycc.analysis.coupling.pairs import LockedPair, locked_states
from delaycc.analysis.coupling.synchrony import InPhase
from delaycc.analysis.coupling.terms import Terms
from delaycc.analysis.coupling.units import LEVELS
from delaycc.analysis.paths import OfReduction
from delaycc.engine.arrays import Array, cached
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.monomials import monomials
from delaycc.engine.threads import one_blas_thread
from delaycc.model.pickling import portable
from delaycc.model.symbols import fresh_name
from delaycc.printing.latex import aligned
from delaycc.reduction.driver import as_reduction
from delaycc.reduction.equations.export import EXPORT_TOLERANCE, FULL_ACCURACY, frequency_number
from delaycc.reduction.equations.fourier_series import FourierSeries
from delaycc.reduction.result import Reduction
from delaycc.stages.arguments import choice, real, real_array, whole


class Coupling(OfReduction):
    """How a unit acts on another. Made by `couple(reduction, terms, parameters)`.

    A `level` is "averaged" (the phases alone, φi' = 1 + K Σj Aij H(φj − φi)), "reduced" (phases
    and amplitudes, not averaged, with the coupling's delays kept) or "dde".
    """

    _terms: Terms
    _rings: dict[tuple[str, int], Ring]

    def __init__(self, reduction: Reduction, terms: Any, parameters: Any = None) -> None:
        checked = Terms.of(reduction.system.model, terms, parameters)
        checked.field  # noqa: B018  (lowered now, so that any trouble shows here)
        self._set(reduction=reduction, _terms=checked, _rings={})

    @property
    def terms(self) -> Mapping[str, sp.Expr]:
        """The expression that is added to the equation of each coupled state, by its name."""
        pairs = zip(self.system.model.state_names, self._terms.expressions, strict=True)
        return MappingProxyType({name: term for name, term in pairs if term != 0})

    @property
    def parameters(self) -> Mapping[str, float]:
        """The coupling's own parameters, by name."""
        return MappingProxyType({s.name: self._terms.values[s] for s in self._terms.own})

    def interaction(self, psi: ArrayLike) -> Array:
        """H(ψ), with the shape of ψ: how much faster a unit runs whose neighbour leads it by ψ."""
        result: Array = self._interaction.function(real_array(psi, "psi"))[..., 0][()]
        return result

    def series(self, psi: sp.Expr | None = None, *, tol: float = EXPORT_TOLERANCE) -> sp.Expr:
        """H as a Fourier series in `psi`, by default the symbol psi, within `tol` of its size."""
        return self._series(tol)[0](self._psi if psi is None else sp.sympify(psi, strict=True))

    @one_blas_thread()
    def synchrony_exponents(self, strength: float, level: str = "reduced", count: int = 4) -> Array:
        """The exponents of a difference between two units in phase, leading first.

        There are up to `count`: fewer if the equations have no more, or the rest are too small to
        resolve. The in-phase state is the one that grows out of the free cycle with the strength.
        """
        strength, count = real(strength, "strength"), whole(count, "count", 1)
        limits.require(count, limits.EXPONENTS, "exponents", "Ask for fewer.")
        if choice(level, "level", LEVELS) == "averaged":
            self._interaction.check_shift(strength)
        if self._terms.diffusive:  # only the difference of the two weights counts
            return InPhase(self, level, 0.0).exponents(-2 * strength, count)
        return InPhase(self, level, strength).exponents(-strength, count)

    @one_blas_thread()
    def locked_states(self, strength: float, level: str = "reduced") -> list[LockedPair]:
        """The locked states of two equal units, stable or not, by rising phase difference."""
        return locked_states(self, nonzero(strength), choice(level, "level", LEVELS))

    @one_blas_thread()
    def branches(
        self, over: Any, span: tuple[float, float], *, strength: float | None = None,
        level: str = "reduced",
    ) -> PairBranches:  # fmt: skip
        """The pair's locked states over "strength", "delay" or one of the coupling's parameters."""
        return PairBranches(self, over, span, strength, choice(level, "level", LEVELS[1:]))

    def network(self, graph: Any, strength: float, parameters: Any = None) -> Network:
        """Units on a graph: an array or sparse matrix A, or a NetworkX graph.

        A[i, j], or an edge from j to i, weighs what unit i gets from unit j. `parameters` maps a
        parameter of the model to its value in each unit.
        """
        return Network(self, graph, strength, parameters)

    def pair(self, strength: float, parameters: Any = None) -> Network:
        """The network of two units that listen to each other."""
        return Network(self, [[0, 1], [1, 0]], strength, parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(Coupling, self.reduction, dict(self.terms), dict(self.parameters))

    def __repr__(self) -> str:
        return f"<Coupling: {', '.join(f'{name} gets {g}' for name, g in self.terms.items())}>"

    def _repr_latex_(self) -> str:
        name = sp.Function(fresh_name("H", self.system.model.names))
        return aligned([sp.Eq(name(self._psi), self.series(), evaluate=False)])

    # What follows is for the rest of the package.

    @cached
    def _interaction(self) -> Interaction:
        return Interaction(self.reduction, self._terms)

    @cached
    def _psi(self) -> sp.Symbol:
        return sp.Symbol(fresh_name("psi", {*self.system.model.names, *self.parameters}))

    def _series(self, tol: float) -> tuple[Callable[[sp.Expr], sp.Expr], float]:
        """A function that writes H, and the series' relative error."""
        function = Expansion(monomials(0, 0), self._interaction.function, ())
        series = FourierSeries.of(function, 1.0, max(real(tol, "tol", 0, 0.5), FULL_ACCURACY))
        frequency = frequency_number(series.frequency)
        written = series.write(frequency * self._psi, [])
        return lambda psi: written.xreplace({self._psi: psi}), series.error

    def _ring(self, level: str, count: int) -> Ring:
        if (level, count) not in self._rings:
            self._rings[level, count] = Ring(self.reduction, self._terms, level, count)
        return self._rings[level, count]


def couple(reduction: Any, coupling: Any, parameters: Any = None) -> Coupling:
    """Couple copies of an oscillator, given as a reduction or any earlier stage.

    `coupling` maps a state to the term that one neighbour adds to its equation, at unit strength.
    The term may read the unit's own states and the neighbour's, `other(x)`, at any delays, and use
    the model's parameters and further `parameters` of its own.

    >>> from delaycc import other, t
    >>> round(float(couple("cubic", {"x": other("x")(t - 1)}).interaction(0)), 6)
    -0.809675
    """
    return Coupling(as_reduction(reduction), coupling, parameters)
