"""Functions that are known as numbers, such as measured light levels, inside SymPy expressions."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import sympy as sp
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray

from delaycc.errors import ArgumentError, ModelError
from delaycc.model.splines import cubics_through
from delaycc.model.symbols import t

# An argument may lie outside a table by this share of its span, which is rounding in the edges.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Table:
    """A piecewise polynomial: on piece i, Σk coefficients[i, k] u^k, with u from −1 to 1.

    A periodic table repeats. Any other is NaN outside its edges. `rough` is the lowest
    derivative that jumps at the edges, and is None if the pieces join smoothly.
    """

    edges: NDArray[Any]
    coefficients: NDArray[Any]
    periodic: bool = False
    rough: int | None = None

    @cached_property
    def packed(self) -> NDArray[Any]:
        """The table as native code reads it: pieces, terms, periodic, edges, coefficients."""
        head = [*self.coefficients.shape, self.periodic]
        return np.concatenate([head, self.edges, self.coefficients.ravel()])

    @cached_property
    def digest(self) -> str:
        """A hash of the contents, by which SymPy tells two tables apart."""
        return hashlib.sha256(self.packed.tobytes()).hexdigest()

    def __call__(self, argument: ArrayLike) -> NDArray[Any]:
        """The values at some arguments, with NumPy."""
        at = np.real(argument)
        low, high = self.edges[0], self.edges[-1]
        if self.periodic:
            at = low + (at - low) % (high - low)
        piece = np.searchsorted(self.edges[1:-1], at, side="right")
        u = 2 * (at - self.edges[piece]) / (self.edges[piece + 1] - self.edges[piece]) - 1
        values = polynomial.polyval(u, self.coefficients[piece].T, tensor=False)
        slack = _ROUNDING * (high - low)
        return np.where((at >= low - slack) & (at <= high + slack), values, np.nan)

    def derivative(self) -> Table:
        """The derivative by the argument, on the same pieces."""
        powers = np.arange(self.coefficients.shape[1])
        slopes = self.coefficients * powers * (2 / np.diff(self.edges))[:, None]
        return Table(self.edges, np.roll(slopes, -1, axis=1), self.periodic)


class TableRef(sp.AtomicExpr):  # type: ignore[misc]
    """The leaf of an expression that holds a `Table`."""

    is_commutative = True
    is_number = False
    table: Table

    def __new__(cls, table: Table) -> TableRef:
        leaf: TableRef = super().__new__(cls)
        leaf.table = table
        return leaf

    def __getnewargs__(self) -> tuple[Table]:
        return (self.table,)

    def _hashable_content(self) -> tuple[str]:
        return (self.table.digest,)

    def _sympystr(self, printer: Any) -> str:
        return f"data_{self.table.digest[:4]}"

    def _latex(self, printer: Any) -> str:
        return rf"\mathrm{{data}}_{{\mathrm{{{self.table.digest[:4]}}}}}"


class Lookup(sp.Function):  # type: ignore[misc]
    """`Lookup(TableRef(table), argument)` is the table's value at the argument."""

    nargs = 2
    is_real = True

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        """The derivative by the argument, between the edges of the pieces."""
        return lookup(self.args[0].table.derivative(), self.args[1])

    def _sympystr(self, printer: Any) -> str:
        return f"{printer._print(self.args[0])}({printer._print(self.args[1])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        name, argument = (printer._print(part) for part in self.args)
        return rf"{name}\left({argument}\right)" + (f"^{{{exp}}}" if exp else "")


def lookup(table: Table, argument: sp.Expr) -> sp.Expr:
    """The expression for the table's value at `argument`."""
    return Lookup(TableRef(table), argument)


def sampled(
    times: ArrayLike, values: ArrayLike, kind: Literal["linear", "cubic", "previous"] = "linear"
) -> sp.Expr:
    """An expression in `t` that interpolates measured data, for a forcing or a history.

    The data are never extrapolated: they must cover the time that is simulated.

    Parameters
    ----------
    times : array_like of shape (m,)
        Two or more times that rise strictly.
    values : array_like of shape (m,)
        The value at each time.
    kind : {"linear", "cubic", "previous"}, optional
        Join the samples with straight lines or a cubic spline, or hold each until the next, so
        that the last value is not used. The spline is broken at a jump or a kink in the data, so
        that it does not overshoot there.

    Returns
    -------
    sympy.Expr
        A function of `t`, which may be part of a larger expression.

    Raises
    ------
    ModelError
        If the data are not finite and real, differ in length, or are not in order.
    ArgumentError
        If `kind` is none of the three.

    Examples
    --------
    >>> light = sampled([0, 6, 12, 24], [0, 1, 1, 0])
    >>> light.free_symbols
    {t}
    """
    edges, heights = _checked_samples(times, values)
    if kind == "previous":
        table = Table(edges, heights[:-1, None], rough=0)
    elif kind == "linear":
        pieces = np.column_stack([heights[1:] + heights[:-1], np.diff(heights)]) / 2
        table = Table(edges, pieces, rough=1)
    elif kind == "cubic":
        from scipy.interpolate import PPoly

        # The coefficients are those of the spline's Taylor series about the middle of each piece.
        cubics, corners = cubics_through(edges, heights[:, None])
        spline = PPoly(cubics[:, 0, ::-1].T, edges)
        half = np.diff(edges) / 2
        terms = [spline(edges[:-1] + half, k) * half**k / math.factorial(k) for k in range(4)]
        table = Table(edges, np.column_stack(terms), rough=1 if corners.size else 3)
    else:
        raise ArgumentError(f'kind must be "linear", "cubic" or "previous", not {kind!r}.')
    return lookup(table, t)


def _checked_samples(times: ArrayLike, values: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
    try:
        if np.iscomplexobj(times) or np.iscomplexobj(values):
            raise TypeError
        edges, heights = np.array(times, dtype=float), np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError("Sampled data must be two sequences of real numbers.") from None
    if edges.ndim != 1 or edges.shape != heights.shape or edges.size < 2:
        raise ModelError(
            f"Sampled data need one value for each time, and two or more of each; the times have "
            f"shape {edges.shape} and the values {heights.shape}."
        )
    finite = np.isfinite(edges) & np.isfinite(heights)
    if not finite.all():
        raise ModelError(f"Sample {np.argmin(finite)} is NaN or infinite. Remove it or fill it in.")
    rising = np.diff(edges) > 0
    if not rising.all():
        raise ModelError(
            f"The times of sampled data must increase, and sample {np.argmin(rising) + 1} does "
            "not. Sort the data and remove repeated times."
        )
    return edges, heights
