"""A designed waveform and a designed shift, with what the full equation does under each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc.engine.arrays import Array
from delaycc.model.symbols import t, theta
from delaycc.printing.tables import html_table
from delaycc.results import Result
from delaycc.stages.arguments import real_array
from delaycc.stages.cycle import Cycle

# This says what the value of each goal is.
MEANINGS = {"range": "width of the tongue", "speed": "rate of locking"}


class OptimalWaveform(Result, Mapping[str, sp.Expr]):
    """The best periodic input, as `optimal_waveform` finds it: a waveform for `entrain`.

    It maps the name of its state or parameter to its `expression`, and is a function of the angle.
    The goal's value is the tongue's width in the ratio, or the rate at which the phase locks.

    Attributes
    ----------
    name : str
        The state or parameter on which it acts.
    expression : sympy.Expr
        The waveform, in `dc.theta`. Its mean square is 1/2.
    goal : str
        "range" or "speed".
    locking : pair of int
        The n cycles in m periods of the force for which it is made, as `entrain` takes them.
    ratio, strength : float
        The force at which the next three are given.
    predicted : float
        The goal's value in the phase equation.
    measured : float
        Its value in the full equation, or NaN if that was not found.
    sine : float
        Its value in the phase equation for a sine of the same power.
    """

    name: str
    expression: sp.Expr
    goal: str
    locking: tuple[int, int]
    ratio: float
    strength: float
    predicted: float
    measured: float
    sine: float

    def __getitem__(self, key: Any) -> sp.Expr:
        if str(getattr(key, "name", key)) != self.name:
            raise KeyError(key)
        return self.expression

    def __iter__(self) -> Iterator[str]:
        return iter([self.name])

    def __len__(self) -> int:
        return 1

    def _sympy_(self) -> sp.Expr:
        return self.expression

    def __call__(self, angle: ArrayLike) -> Array:
        """The waveform's values.

        Parameters
        ----------
        angle : array_like
            The angles of the force, in radians.

        Returns
        -------
        ndarray
            The values, in the shape of `angle`.
        """
        return np.asarray(sp.lambdify(theta, self.expression, "numpy")(real_array(angle, "angle")))

    def _rows(self) -> list[tuple[str, str]]:
        full = "not found" if math.isnan(self.measured) else f"{self.measured:.5g}"
        return [
            ("predicted", f"{self.predicted:.5g}"),
            ("full equation", full),
            ("a sine", f"{self.sine:.5g}"),
        ]

    def _caption(self) -> str:
        return (
            f"on {self.name}, locking {self.locking[0]}:{self.locking[1]}; the "
            f"{MEANINGS[self.goal]} at the strength {self.strength:.3g}"
        )

    def _summary(self) -> str:
        return f"{self._caption()}: " + ", ".join(map(" ".join, self._rows()))

    def _repr_html_(self) -> str:
        return html_table(f"OptimalWaveform {self._caption()}", self._rows())


class OptimalShift(Result):
    """The stimulus of least energy for a shift of the phase, as `optimal_shift` finds it.

    It is a function of time.

    Attributes
    ----------
    cycle : Cycle
        The cycle that is shifted.
    name : str
        The state or parameter on which it acts.
    expression : sympy.Expr
        The stimulus, in `dc.t`. It is 0 before t = 0, and from `duration` on.
    forcing : dict
        The term that it adds to the equation of each state, for `simulate` and `phase_shift`.
    energy : float
        The integral of its square.
    phase, duration : float
        The phase at which it begins, and how long it lasts.
    target : float
        The advance that was asked for.
    shift : float
        The lasting advance in the full equation.
    amplitude : float
        The size of the full equation's amplitudes at its end, as a part of the oscillation's. It
        is NaN if the reduction has none, or the solution cannot be located then.
    """

    cycle: Cycle
    name: str
    expression: sp.Expr
    forcing: dict[str, sp.Expr]
    energy: float
    phase: float
    duration: float
    target: float
    shift: float
    amplitude: float

    def __call__(self, time: ArrayLike) -> Array:
        """The stimulus's values.

        Parameters
        ----------
        time : array_like
            The times since it began.

        Returns
        -------
        ndarray
            The values, in the shape of `time`.
        """
        return np.asarray(sp.lambdify(t, self.expression, "numpy")(real_array(time, "time")))

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            ("energy", f"{self.energy:.6g}"),
            ("shift asked for", f"{self.target:.6g}"),
            ("in the full equation", f"{self.shift:.6g}"),
        ]
        left = [] if math.isnan(self.amplitude) else [("amplitude left", f"{self.amplitude:.2g}")]
        return rows + left

    def _caption(self) -> str:
        return f"on {self.name}, from the phase {self.phase:g} for {self.duration:g}"

    def _summary(self) -> str:
        return f"{self._caption()}: " + ", ".join(map(" ".join, self._rows()))

    def _repr_html_(self) -> str:
        return html_table(f"OptimalShift {self._caption()}", self._rows())
