"""`phase_shift`: the phase response to a finite stimulus."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from delaycc.analysis.control.levels import LEVELS, Level, Outcome, level_of
from delaycc.analysis.control.resetting import resetting_type, wrapped
from delaycc.analysis.control.stimulus import Stimulus, as_stimulus
from delaycc.analysis.paths import OfReduction
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.errors import ArgumentError, collected_warnings, warn
from delaycc.model.arguments import ForcingLike
from delaycc.printing.tables import html_table
from delaycc.progress import Bar, counted, progress_bar
from delaycc.reduction.driver import ReductionLike, as_reduction
from delaycc.reduction.result import Reduction
from delaycc.stages.arguments import choice, real_array

# Without given phases there are this many, which draw a smooth curve.
_PHASES = 48
# A notebook shows no more phases than this, so that a fine curve does not fill the page.
_MOST_ROWS = 24


class PhaseShift(OfReduction):
    """The lasting effect of a stimulus at each of some phases. Made by `phase_shift`.

    Attributes
    ----------
    reduction : Reduction
        The oscillator.
    level : str
        The equations that were solved: "dde", "reduced" or "phase".
    phases : ndarray, shape (phases,)
        The phases at which the stimulus has its t = 0.
    shift : ndarray, shape (phases,)
        The lasting advance, in [−T/2, T/2). It is NaN where the solution does not come back.
    amplitude : ndarray, shape (phases,) or (phases, modes)
        R when the stimulus ends. It is NaN where the reduction does not describe that state.
    reasons : tuple of str
        For each phase, why it has no shift, or else "".
    """

    level: str
    phases: Array
    shift: Array
    amplitude: Array
    reasons: tuple[str, ...]
    _stimulus: Stimulus

    @property
    def new_phase(self) -> Array:
        """The phase transition curve: each phase plus its shift, in [0, T)."""
        return frozen((self.phases + self.shift) % self.period)

    @property
    def valid(self) -> Array:
        """Whether each phase has a shift."""
        return frozen(np.isfinite(self.shift))

    @property
    def span(self) -> tuple[float, float]:
        """The times t at which the stimulus was found to begin and to end."""
        return self._stimulus.start, self._stimulus.start + self._stimulus.duration

    @property
    def type(self) -> int | None:
        """How often the new phase goes round with the old: 1 for weak resetting, 0 for strong.

        The first use computes as many further phases as it takes to follow the curve. If the curve
        has a gap or a large jump, the type is None, and a warning says where.
        """
        degree, doubt = self._resetting
        if degree is None:
            warn(f"The type of resetting is undecided: {doubt}.")
        return degree

    @cached
    def error(self) -> Array:
        """The shift less that of the full equation, which the first use computes."""
        full = self
        if self.level != "dde":
            full = _measured(self.reduction, self._stimulus, self.phases, "dde", None)
        return frozen(wrapped(self.shift - full.shift, self.period))

    @cached
    def _resetting(self) -> tuple[int | None, str]:
        level = level_of(self.reduction, self._stimulus, self.level)
        with progress_bar(None, "type of resetting", unit="phases") as bar, collected_warnings():

            def shifts_at(phases: Array) -> Array:
                return np.array([level(phase).shift for phase in counted(phases, bar)])

            return resetting_type(self.phases, self.shift, self.period, shifts_at)

    def _summary(self) -> str:
        targets = ", ".join(self._stimulus.targets)
        text = f"a stimulus on {targets} at {self.phases.size} phases, level {self.level}"
        found = self.shift[self.valid]
        if found.size:
            text += f", shifts from {found.min():.6g} to {found.max():.6g}"
        if found.size < self.shift.size:
            text += f", {self.shift.size - found.size} with no shift"
        return text

    def _repr_html_(self) -> str:
        degree, doubt = self._resetting
        kind = f"type undecided: {doubt}" if degree is None else f"type {degree}"
        amplitudes = self.amplitude.reshape(self.phases.size, self.reduction.modes)
        numbers = np.column_stack([self.phases, self.shift, self.new_phase, amplitudes])
        rows = [
            [*(f"{value:.6g}" for value in row), reason]
            for row, reason in zip(numbers, self.reasons, strict=True)
        ]
        head = ["phase", "shift", "new phase", *self.reduction.variables[1:][: amplitudes.shape[1]]]
        every = -(-len(rows) // _MOST_ROWS)
        return html_table(f"PhaseShift: {self._summary()}; {kind}", rows[::every], [*head, ""])


def phase_shift(
    reduction: ReductionLike,
    stimulus: ForcingLike,
    phases: ArrayLike | None = None,
    level: str = "dde",
    *,
    progress: bool | None = None,
) -> PhaseShift:
    """The lasting shift of the phase by a stimulus of any size, given at each of some phases.

    Parameters
    ----------
    reduction : Reduction, Cycle, System, Model or str
        The reduction, or anything that `reduce` takes.
    stimulus : mapping
        A forcing, as `simulate` takes one, that ends or dies out. A key may also be a parameter,
        to which its expression is added. Sampled data are 0 outside their times. The stimulus
        starts at t = 0, unless it is a pulse with more than 1% of its area before that.
    phases : array_like, optional
        The phases at which its t = 0 falls, in units of time. By default 48 cover the cycle.
    level : {"dde", "reduced", "phase"}
        The full equation, the equations of the phase and the amplitudes, or that of the phase.
    progress : bool, optional
        Whether to show a progress bar. By default a terminal or a notebook has one.

    Returns
    -------
    PhaseShift
        The shifts, the phase transition curve and its type, and the amplitudes that are left.

    Raises
    ------
    ModelError
        If the stimulus does not suit the model, never ends, or changes a conserved quantity.
    NoCycleError
        If there is no stable cycle.

    Warns
    -----
    DelayccWarning
        If some phases have no shift, or the stimulus begins before t = 0.

    Examples
    --------
    >>> import sympy as sp
    >>> from delaycc import t
    >>> phase_shift("circadian", {"M": 0.5 * sp.DiracDelta(t)}, [6, 18]).shift.round(4).tolist()
    [-2.1984, 4.9911]
    """
    choice(level, "level", LEVELS)
    at = None if phases is None else np.atleast_1d(real_array(phases, "phases"))
    if at is not None and (at.ndim != 1 or not at.size):
        raise ArgumentError(f"phases must be a list of phases, but has the shape {at.shape}.")
    with collected_warnings() as notes:
        reduced = as_reduction(reduction)
    # What the reduced equations lack says nothing about the shifts of the full one.
    for note in notes:
        if level != "dde" or note not in reduced.notes:
            warn(note)
    if at is None:
        at = np.arange(_PHASES) * reduced.period / _PHASES
    return _measured(reduced, as_stimulus(reduced.cycle, stimulus), at, level, progress)


def _measured(
    reduction: Reduction, stimulus: Stimulus, phases: Array, level: str, progress: bool | None
) -> PhaseShift:
    with progress_bar(progress, "phase shift", phases.size, unit="phases") as bar:
        outcomes = _outcomes(level_of(reduction, stimulus, level), phases, bar)
    reasons = tuple(outcome.reason for outcome in outcomes)
    _warn_of("have no shift, and are NaN", phases, reasons)
    shift = wrapped(np.array([outcome.shift for outcome in outcomes]), reduction.period)
    amplitudes = np.array([outcome.amplitudes for outcome in outcomes])
    amplitude = amplitudes[:, 0] if reduction.modes == 1 else amplitudes
    return PhaseShift(reduction, level, phases.copy(), shift, amplitude, reasons, stimulus)


def _outcomes(level: Level, phases: Array, bar: Bar) -> list[Outcome]:
    """The outcome at each phase, with one warning for all their doubts."""
    outcomes, doubts = [], []
    for phase in counted(phases, bar):
        with collected_warnings() as messages:
            outcomes.append(level(float(phase)))
        doubts.append("" if outcomes[-1].reason else " ".join(dict.fromkeys(messages)))
    _warn_of("have a doubtful shift", phases, doubts)
    return outcomes


def _warn_of(what: str, phases: Array, messages: Sequence[str]) -> None:
    marked = [k for k, message in enumerate(messages) if message]
    if marked:
        warn(
            f"{len(marked)} of the {phases.size} phases {what}. At the first, "
            f"{phases[marked[0]]:.6g}: {messages[marked[0]]}"
        )
