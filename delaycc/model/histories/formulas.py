"""A history that is given as SymPy expressions in t."""

import itertools
from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from delaycc.errors import ModelError, OutOfRangeError
from delaycc.model.histories.pulses import pulse_places
from delaycc.model.histories.record import History
from delaycc.model.symbols import t
from delaycc.model.tables import Lookup, Table

Array = NDArray[np.float64]

# Generated code prints a Float with its own digits, and a double needs 17 to come back unchanged.
_DIGITS = 17
# A pulse is looked for within this share of |t| on each side of its place, well clear of rounding.
_BESIDE = 1e-12
# Writing an expression as a function takes longer than a short run, so this many are kept.
_REMEMBERED = 32


def merged(runs: Iterable[Array]) -> Array:
    """All the times, once each and rising. A stable sort is quick on runs that are in order."""
    times = np.sort(np.concatenate([[], *runs]), kind="stable")
    return times[np.diff(times, prepend=-np.inf) > 0]


def formula_history(
    exprs: Mapping[str, sp.Expr], parameters: Mapping[sp.Symbol, float], start: float
) -> History:
    """The history of the states of these names. Equal expressions share one, and so its fit."""
    symbols = set().union(*(expr.free_symbols for expr in exprs.values())) - {t}
    values = frozenset((symbol, parameters[symbol]) for symbol in symbols)
    return _formula_history(tuple(exprs.items()), values, start)


@lru_cache(_REMEMBERED)
def _formula_history(
    exprs: tuple[tuple[str, sp.Expr], ...], values: frozenset[tuple[sp.Symbol, float]], start: float
) -> History:
    formulas = Formulas(dict(exprs), dict(values), start)
    return History(formulas, formulas.breaks(), knots=formulas.knots())


class Formulas:
    """Expressions for the states of these names, read at t = `start` + σ. Each gives a column."""

    def __init__(
        self, exprs: Mapping[str, sp.Expr], parameters: Mapping[sp.Symbol, float], start: float
    ) -> None:
        self._exprs = {name: _numeric(expr, parameters) for name, expr in exprs.items()}
        self._start = start

    @cached_property
    def _functions(self) -> dict[sp.Expr, Any]:
        return {expr: _numpy_function(expr) for expr in set(self._exprs.values())}

    def __call__(self, sigma: Array) -> Array:
        times = self._start + np.asarray(sigma, dtype=float)
        # Rounding must not carry a time before the start onto it, where the value may jump.
        times[(times == self._start) & (sigma < 0)] = np.nextafter(self._start, -np.inf)
        result = np.empty((len(times), len(self._exprs)))
        for position, (name, expr) in enumerate(self._exprs.items()):
            try:
                with np.errstate(all="ignore"):
                    column = np.asarray(self._functions[expr](times), dtype=complex)
            except (NameError, NotImplementedError, TypeError, ValueError):
                raise ModelError(
                    f"The history of {name}, {expr}, cannot be evaluated with "
                    "NumPy. Give it as a Python function of time, or as samples (times, values)."
                ) from None
            bad = np.broadcast_to(~np.isfinite(column) | (column.imag != 0), times.shape)
            if bad.any():
                raise self._undefined(name, times[bad][0])
            result[:, position] = column.real
        return result

    def _undefined(self, name: str, time: float) -> Exception:
        expr = self._exprs[name]
        for _, edges in _sample_times(expr):
            if not edges[0] <= time <= edges[-1]:
                return OutOfRangeError(
                    f"The history of {name} is needed at t = {time:g}, but its samples cover "
                    f"{edges[0]:g} to {edges[-1]:g}. Give samples that cover the longest delay, "
                    f"up to t = {self._start:g}."
                )
        return ModelError(
            f"The history of {name}, {expr.evalf(6)}, is not a finite "
            f"real number at t = {time:g}. Define it for all t <= {self._start:g}."
        )

    def breaks(self) -> Array:
        """The σ < 0 at which a switch, kink or step changes, if it is linear in t."""
        switches = []
        roots: list[float] = []
        for expr in set(self._exprs.values()):
            switches += [node.args[0] for node in expr.atoms(sp.Heaviside, sp.Abs, sp.sign)]
            for node in expr.atoms(sp.Max, sp.Min, sp.Rel):
                switches += [a - b for a, b in itertools.combinations(node.args, 2)]
            for table, edges in _sample_times(expr):
                if table.rough in (0, 1):
                    roots += edges.tolist()
        for switch in switches:
            if line := _line(switch):
                roots.append(-line[1] / line[0])
        sigma: Array = np.unique(roots) - self._start
        return sigma[np.isfinite(sigma) & (sigma < 0)]

    def knots(self) -> Array:
        """The σ of all sampled data in the expressions, and of the places where a pulse may be."""
        times = []
        for expr in set(self._exprs.values()):
            times += [edges for _, edges in _sample_times(expr)]
            places = pulse_places(expr, self._start)
            beside = _BESIDE * (np.abs(places) + abs(self._start))
            times += [places - beside, places, places + beside]
        return merged(times) - self._start

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_functions"}


def _numeric(expr: sp.Expr, parameters: Mapping[sp.Symbol, float]) -> sp.Expr:
    """`expr` in t alone, with steps that have already been taken at their own time."""
    expr = expr.replace(
        lambda node: isinstance(node, sp.Heaviside) and node.args[1] == sp.S.Half,
        lambda node: sp.Heaviside(node.args[0], 1),
    )
    numbers = {symbol: parameters[symbol] for symbol in expr.free_symbols - {t}}
    numbers |= {number: number for number in expr.atoms(sp.Float)}
    return expr.xreplace({key: sp.Float(value, _DIGITS) for key, value in numbers.items()})


@lru_cache(_REMEMBERED)
def _numpy_function(expr: sp.Expr) -> Any:
    tables = {
        f"table_{data.args[0].table.digest}": data.args[0].table for data in expr.atoms(Lookup)
    }
    expr = expr.replace(Lookup, lambda data, time: sp.Function(f"table_{data.table.digest}")(time))
    return sp.lambdify(t, expr, [tables, "scipy", "numpy"], docstring_limit=0)


def _line(expr: sp.Expr) -> tuple[float, float] | None:
    """(a, b) if the expression is a·t + b, with a not 0."""
    slope = expr.diff(t)
    if slope.is_number and slope != 0:
        return float(slope), float(expr.subs(t, 0))
    return None


def _sample_times(expr: sp.Expr) -> list[tuple[Table, Array]]:
    """Each table that is read at a linear function of t, with the rising times of its edges."""
    found = []
    for data in expr.atoms(Lookup):
        table = data.args[0].table
        if line := _line(data.args[1]):
            found.append((table, np.sort((table.edges - line[1]) / line[0])))
    return found
