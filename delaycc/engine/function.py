"""What the engine needs of compiled code. `codegen` supplies it."""

from __future__ import annotations

from typing import Protocol

from delaycc.engine.arrays import Array
from delaycc.engine.series.monomials import Monomials


class Function(Protocol):
    """Compiled expressions in time and a vector of inputs.

    On a grid, `times` has the shape (points,) and `inputs` (inputs, points). A switch is an extra
    output whose sign changes wherever the others are not smooth.
    """

    outputs: int
    switches: int

    def pointwise(self) -> tuple[int, Array]:
        """The address of `void f(double t, double* u, double* data, double* out)`, and its data.

        It writes the outputs, then the switches.
        """

    def pointwise_derivatives(self) -> tuple[int, Array]:
        """As `pointwise`, for a function that writes the outputs and then the Jacobian."""

    def on_grid(self) -> tuple[int, Array]:
        """As `pointwise`, for `values`: `void f(int64 n, double* t, u, data, out)`."""

    def values(self, times: Array, inputs: Array) -> Array:
        """The outputs and then the switches, one row each."""

    def pattern(self) -> tuple[Array, Array]:
        """The output and the input of each entry of the Jacobian."""

    def derivatives(self, times: Array, inputs: Array) -> Array:
        """The outputs and then the entries of the Jacobian, one row each."""

    def series(self, basis: Monomials, times: Array, inputs: Array, derivatives: bool) -> Array:
        """The outputs, and then the entries if asked, for inputs (inputs, terms, points)."""

    def jumps(self) -> Array:
        """For each switch, whether an output may jump there. At the others it only has a kink."""

    def switch_function(self) -> Function:
        """A function of the same inputs and with the same switches, whose outputs they are too."""

    def on_sides(self, sides: Array) -> Function:
        """The smooth function that this is while each switch stays on its side, continued beyond.

        A side is 1 or −1, or 0 for a switch that is left free. New sides compile nothing.
        """
