"""`couple`, and what it returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, cast, overload

import sympy as sp
from numpy.typing import ArrayLike

from delaycc import limits
from delaycc.analysis.coupling.export import unit_variables
from delaycc.analysis.coupling.graphs import (
    DelaysLike,
    Graph,
    GraphLike,
    UnitParameters,
)
from delaycc.analysis.coupling.levels import DEFAULT_LEVEL, Levels, require_series
from delaycc.analysis.coupling.network import Network, NetworkTrajectory
from delaycc.analysis.coupling.pair_branches import PairBranches
from delaycc.analysis.coupling.pair_export import written_equations
from delaycc.analysis.coupling.pair_result import CoupledPair
from delaycc.analysis.coupling.pair_series import PairSeries
from delaycc.analysis.coupling.partner import series_reduction
from delaycc.analysis.coupling.questions import (
    ExponentsQuestion,
)
from delaycc.analysis.coupling.terms import CouplingLike, Terms
from delaycc.analysis.coupling.unequal import (
    CouplingsLike,
    UnequalCoupling,
    are_copies,
    couplings_of,
    units_of,
)
from delaycc.analysis.paths import OfReduction
from delaycc.analysis.strength_order import checked_order
from delaycc.engine.arrays import Array
from delaycc.errors import ArgumentError
from delaycc.model.arguments import ParameterValues
from delaycc.model.pickling import portable
from delaycc.model.symbols import fresh_name
from delaycc.printing.latex import aligned
from delaycc.progress import clocked
from delaycc.reduction.driver import ReductionLike, as_reduction
from delaycc.reduction.equations.export import EXPORT_TOLERANCE, Equations
from delaycc.reduction.result import Reduction
from delaycc.stages.arguments import real, real_array, whole
from delaycc.stages.cycle import any_cycle

__all__ = ["Coupling", "Network", "NetworkTrajectory", "PairBranches", "couple"]

_PAIR = ((0, 1), (1, 0))


@overload
def couple(
    reduction: ReductionLike,
    coupling: CouplingLike,
    parameters: ParameterValues | None = None,
    *,
    strength_order: int | str | None = None,
    tol: float | None = None,
) -> Coupling: ...


@overload
def couple(
    reduction: ReductionLike | Sequence[ReductionLike],
    coupling: CouplingsLike,
    parameters: ParameterValues | None = None,
    *,
    strength_order: int | str | None = None,
    tol: float | None = None,
) -> Coupling | UnequalCoupling: ...


@clocked
def couple(
    reduction: ReductionLike | Sequence[ReductionLike],
    coupling: CouplingsLike,
    parameters: ParameterValues | None = None,
    *,
    strength_order: int | str | None = None,
    tol: float | None = None,
) -> Coupling | UnequalCoupling:
    """Couple copies of an oscillator, or two different ones.

    Parameters
    ----------
    reduction : Reduction or any earlier stage, or a list of two
        The oscillator, or the first unit and the second.
    coupling : mapping, or a list of two
        For each coupled state, the term that one neighbour adds to its equation at unit strength.
        It may read the unit's states and the neighbour's, `other(x)`, at any delays. A term goes
        to each unit that has its state. A list has what each unit receives, with None for nothing.
    parameters : mapping, optional
        The values of the parameters in the terms that are not the model's.
    strength_order : int or "auto", optional
        Average to this order in the strength, with the modes left out slaved. It needs `modes=0`
        or the isostable frame, in which a model or a cycle then keeps its slow amplitudes.
        Networks stop at order 2.
    tol : float, optional
        The `series_error` for which "auto" chooses the order at each strength, by default 1e-3.

    Returns
    -------
    Coupling or UnequalCoupling
        The interaction function and a pair's locked states. Copies that act alike on each other
        give a `Coupling`, which also leads to networks.

    Raises
    ------
    ModelError
        If a term has an unknown name or depends on t itself, or none reads the neighbour. Also if
        the terms change a conserved quantity, are not periodic in an angle that winds, or depend
        on the angle of a modulated wave.
    ArgumentError
        If `strength_order` is given with amplitudes in the Floquet frame, or for unequal units.

    Examples
    --------
    >>> from delaycc import other, t
    >>> round(float(couple("cubic", {"x": other("x")(t - 1)}).interaction(0)), 6)
    -0.809675
    """
    if not (isinstance(reduction, list | tuple) or isinstance(coupling, list | tuple)):
        unit, terms = cast(ReductionLike, reduction), cast(CouplingLike, coupling)
        return _copies(unit, terms, parameters, strength_order, tol)
    first, second = units_of(reduction)
    received = couplings_of(coupling, first, second)
    if are_copies(first, second, received):
        # Of two stages of one oscillator, a reduction is the one that the user chose.
        unit = second if isinstance(second, Reduction) else first
        return _copies(unit, received[0], parameters, strength_order, tol)
    if checked_order(strength_order, tol):
        raise ArgumentError(
            'strength_order is not supported for unequal units. Use level="dde" where the coupling '
            "is strong."
        )
    chosen = isinstance(first, Reduction) or isinstance(second, Reduction)
    reduced = as_reduction(first)
    both = reduced, reduced if second is first else as_reduction(second)
    return UnequalCoupling(both, received, parameters, chosen=chosen)


def _copies(
    reduction: ReductionLike,
    coupling: CouplingLike,
    parameters: ParameterValues | None,
    strength_order: int | str | None,
    tol: float | None,
) -> Coupling:
    source = getattr(reduction, "reduction", reduction)
    chosen = isinstance(source, Reduction)
    if isinstance(reduction, Coupling):
        chosen = reduction._chosen
    if checked_order(strength_order, tol) and not isinstance(source, Reduction):
        cycle = any_cycle(source)
        require_series(cycle, Terms.of(cycle.system.model, coupling, parameters))
        reduced = series_reduction(cycle)
    else:
        reduced = as_reduction(source)
    return Coupling(
        reduced, coupling, parameters, strength_order=strength_order, tol=tol, chosen=chosen
    )


class Coupling(CoupledPair, OfReduction):
    """How a unit acts on another. Made by `couple`, whose arguments it takes.

    A `level` is "averaged" (φi' = 1 + K Σj Aij H(φj − φi), or the series up to `strength_order`),
    "reduced" (phases and amplitudes, not averaged, with the coupling's delays kept) or "dde".

    Answers about a pair are checked against the full equation, and one that fails gets a warning.
    Unless a reduction, a `strength_order` or a level was chosen, the full equation's replaces it.

    Attributes
    ----------
    reduction : Reduction
        That of one free unit.
    """

    _levels: Levels
    _chosen: bool

    def __init__(
        self,
        reduction: Reduction,
        terms: CouplingLike,
        parameters: ParameterValues | None = None,
        *,
        strength_order: int | str | None = None,
        tol: float | None = None,
        chosen: bool = True,
    ) -> None:
        levels = Levels(reduction, terms, parameters, checked_order(strength_order, tol))
        self._set(reduction=reduction, _levels=levels, _chosen=chosen or bool(levels.wanted))

    @property
    def terms(self) -> Mapping[str, sp.Expr]:
        """The expression that is added to the equation of each coupled state, by its name."""
        return MappingProxyType(self._levels.terms.arguments()[0])

    @property
    def parameters(self) -> Mapping[str, float]:
        """The parameters of the coupling alone, by name."""
        return MappingProxyType(self._levels.terms.arguments()[1])

    @property
    def strength_order(self) -> int | str | None:
        """The order of the averaged equations in the strength, as it was given."""
        return self._levels.wanted.argument if self._levels.wanted else None

    def interaction(self, psi: ArrayLike) -> Array:
        """H(ψ): how much faster a unit runs, at unit strength, whose neighbour leads it by ψ.

        Parameters
        ----------
        psi : array_like
            Phase differences, in units of time.

        Returns
        -------
        ndarray
            H, in the shape of `psi`.
        """
        result: Array = self._levels.interaction.function(real_array(psi, "psi"))[..., 0][()]
        return result

    def series(self, psi: sp.Expr | None = None, *, tol: float = EXPORT_TOLERANCE) -> sp.Expr:
        """H as a Fourier series.

        Parameters
        ----------
        psi : expression, optional
            Its argument, by default the symbol psi.
        tol : float
            The error at which the series is cut, as a part of the largest value of H.

        Returns
        -------
        expression
            A sum of sines and cosines.
        """
        write, _ = self._levels.interaction.series(tol)
        return write(self._levels.interaction.psi if psi is None else sp.sympify(psi, strict=True))

    def series_error(self, strength: float) -> float:
        """The estimated error of a pair's series in the strength, from the terms it leaves out.

        Parameters
        ----------
        strength : float
            The factor on the coupling's terms.

        Returns
        -------
        float
            The largest change that they make to the rate of the phase difference, or to a locked
            state's frequency or leading exponent, as a part of the coupling's effect on those. It
            is NaN at a kink, where there are no further terms.

        Raises
        ------
        ArgumentError
            If the coupling has no `strength_order`.
        """
        return self._series("series_error").choice(real(strength, "strength")).error

    def equations(
        self,
        strength: float | sp.Expr | None = None,
        *,
        tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
    ) -> Equations:
        """A pair's averaged equations up to `strength_order`, in SymPy.

        Parameters
        ----------
        strength : float or expression, optional
            By default it is left free, as the symbol K. An automatic order is then that of a
            strength which changes the frequency by about 5%.
        tol, amplitude : float
            Where the Fourier series of each order are cut, as for `Reduction.equations`.

        Returns
        -------
        Equations
            Those of unit 0, and then those of unit 1.

        Raises
        ------
        ArgumentError
            If the coupling has no `strength_order`.
        """
        series, terms = self._series("An export with the strength free"), self._levels.terms
        if strength is None:
            strength = sp.Symbol(fresh_name("K", {*terms.model.names, *self.parameters}))
        if not (isinstance(strength, sp.Expr) and strength.free_symbols):
            return self.pair(strength).equations(tol=tol, amplitude=amplitude)
        equations = series.equations(None)
        units = unit_variables(
            terms, Graph.of(self.cycle, _PAIR, 1, None), equations.frame.variables
        )
        return written_equations(equations, units, strength, tol, amplitude)

    def latex(
        self,
        strength: float | sp.Expr | None = None,
        *,
        tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
    ) -> str:
        """A pair's averaged equations up to `strength_order`, for pdflatex and amsmath.

        Parameters
        ----------
        strength, tol, amplitude
            As for `equations`.

        Returns
        -------
        str
            The aligned equations, with a note on their error.
        """
        equations = self.equations(strength, tol=tol, amplitude=amplitude)
        return aligned(equations, [equations.note])

    def synchrony_exponents(
        self, strength: float, level: str = DEFAULT_LEVEL, count: int = 4, *, check: bool = True
    ) -> Array:
        """The exponents of a difference between two units in phase.

        The in-phase state is the one that grows out of the free cycle with the strength.

        Parameters
        ----------
        strength : float
            The factor on the coupling's terms.
        level : {"averaged", "reduced", "dde"}
            The equations to use: by default "reduced", or "averaged" with a `strength_order`.
        count : int
            How many to give, if the equations have so many that are large enough to resolve.
        check : bool
            Whether to hold the sign and rough size of the leading one against the full equation.

        Returns
        -------
        ndarray of complex
            The exponents, leading first.

        Raises
        ------
        NoCycleError
            If the in-phase state ends at a smaller strength.
        OutOfRangeError
            If its amplitudes leave the range of the reduced equations.
        """
        strength = real(strength, "strength")
        count = whole(count, "count", 1)
        limits.require(count, limits.EXPONENTS, "exponents", "Ask for fewer.")
        return self._answered(ExponentsQuestion(strength, count), level, check).answer

    def network(
        self,
        graph: GraphLike,
        strength: float,
        parameters: UnitParameters | None = None,
        *,
        delays: DelaysLike | None = None,
    ) -> Network:
        """Put units on a graph.

        Parameters
        ----------
        graph : array_like, sparse matrix or NetworkX graph
            A[i, j], or an edge from j to i, weighs what unit i gets from unit j.
        strength : float
            The factor on all weights.
        parameters : mapping, optional
            For a parameter of the model, its value in each unit, as a sequence or a dict by node.
        delays : float, array_like or sparse matrix, optional
            delays[i, j] is added to each delay at which unit i reads unit j.

        Returns
        -------
        Network
            The units, ready to simulate, analyse or export.
        """
        checked = Graph.of(self.cycle, graph, strength, parameters, delays)
        return Network(self, checked.matrix, checked.nodes, checked.strength, checked, self._levels)

    def pair(self, strength: float, parameters: UnitParameters | None = None) -> Network:
        """The network of two units that listen to each other.

        Parameters
        ----------
        strength, parameters
            As for `network`.

        Returns
        -------
        Network
            The two units.
        """
        return self.network(_PAIR, strength, parameters)

    def _series(self, what: str) -> PairSeries:
        if self._levels.series is None:
            raise ArgumentError(
                f"{what} needs a series in the strength. Use dc.couple(..., strength_order=...)."
            )
        return self._levels.series

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self._levels.terms.arguments()
        return portable(_restored, self.reduction, *arguments, options_of(self))

    def _summary(self) -> str:
        parts = [f"{name} gets {term}" for name, term in self.terms.items()]
        if self.strength_order:
            parts.append(f"strength order {self.strength_order}")
        return ", ".join(parts)

    def _repr_latex_(self) -> str:
        name = sp.Function(fresh_name("H", self.system.model.names))
        return aligned([sp.Eq(name(self._levels.interaction.psi), self.series(), evaluate=False)])


def options_of(coupling: Coupling) -> dict[str, Any]:
    """The keywords with which `Coupling` makes this one again, where they are not its defaults.

    They are among `strength_order`, `tol`, and `chosen`, which is False if the reduction is the
    default one of a model or a cycle.
    """
    wanted = coupling._levels.wanted
    if wanted is None:
        return {} if coupling._chosen else {"chosen": False}
    if wanted.order:
        return {"strength_order": wanted.order}
    return {"strength_order": "auto", "tol": wanted.tolerance}


def _restored(
    reduction: Reduction, terms: CouplingLike, parameters: ParameterValues, options: dict[str, Any]
) -> Coupling:
    return Coupling(reduction, terms, parameters, **options)


def psi_symbol(coupling: Coupling) -> sp.Symbol:
    """The symbol that stands for a phase difference in this coupling's formulas."""
    return coupling._levels.interaction.psi
