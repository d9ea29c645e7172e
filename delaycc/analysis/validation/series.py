"""The averaged equations to some order in the strength, held against the full equation."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from delaycc.analysis.entrainment.averaged_series import AveragedSeries
from delaycc.analysis.entrainment.result import Entrainment, problem_of
from delaycc.analysis.strength_order import invariant_reduction
from delaycc.analysis.validation.periodic_input import PeriodicInput
from delaycc.analysis.validation.rebuilt import Rebuilt
from delaycc.analysis.validation.result import Cost, ValidationLevel, call_of
from delaycc.analysis.validation.trial import RTOL, Run, Trial, differences
from delaycc.engine.arrays import Array, frozen
from delaycc.errors import DelayccError, OutOfRangeError, collected_warnings
from delaycc.model.histories.record import History
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.simulation import Trajectory, simulate

# The default orders with the phase alone, and with amplitudes, whose series costs far more.
_SLAVED_ORDERS, _KEPT_ORDERS = {2, 4, 6}, {1, 2}
# A moderate input needs no higher power of the amplitude than this, and more would be slow.
_AMPLITUDE_ORDER = 6
# A rebuilt solution is sampled this often in each period, to be located.
_SAMPLES = 64
# Two solutions are located for each level, so that is done at only one in so many kept times.
_LOCATED_EVERY = 2


@dataclass(frozen=True)
class SeriesTrial:
    """A trial under a periodic input. Phases and amplitudes are located in the `floquet` frame."""

    trial: Trial
    floquet: Reduction
    periodic: PeriodicInput

    def runs(self, orders: set[int] | None) -> list[Run]:
        """One run for each order, with the amplitudes that modes="auto" keeps."""
        with collected_warnings():
            reduction = invariant_reduction(self.floquet.cycle, _AMPLITUDE_ORDER)
        frame, times = frame_of(reduction), self.trial.truth.t
        if not orders:
            orders = _KEPT_ORDERS if frame.modes else _SLAVED_ORDERS
            if frame.orbit.kinked or self.periodic.kinked:
                orders = {1}
        waveform, locking = self.periodic.waveform, self.periodic.locking
        try:
            with collected_warnings() as notes:
                entrainment = Entrainment(reduction, waveform, locking, strength_order=max(orders))
                highest = problem_of(entrainment).equations()
        except DelayccError as error:
            return [Run.failed(_name(order), times, error) for order in sorted(orders)]
        assert isinstance(highest, AveragedSeries)
        return [
            self._run(reduction, AveragedSeries.beyond(highest, highest.series, order), notes)
            for order in sorted(orders)
        ]

    def _run(self, reduction: Reduction, equations: AveragedSeries, notes: list[str]) -> Run:
        order, times, periodic = equations.order, self.trial.truth.t, self.periodic
        start = np.append(self.trial.phase, np.zeros(reduction.modes))
        try:
            with collected_warnings() as doubts:
                rebuilt = Rebuilt(frame_of(reduction), equations, periodic.ratio, start, times[-1])
                truth = simulate(reduction, times, History(rebuilt), self.trial.forcing, RTOL)
        except DelayccError as error:
            return Run.failed(_name(order), times, error)
        state = self.trial.state_errors(rebuilt(times), truth)
        resonance = "" if periodic.locking == (1, 1) else f"locking={periodic.locking}, "
        call = f"dc.entrain({call_of(reduction)}, waveform, {resonance}strength_order={order})"
        note = " ".join([_legend(reduction, periodic), *notes, *doubts])

        def level(kept: Array) -> ValidationLevel:
            errors = *self._located_errors(truth, rebuilt, times[kept]), frozen(state[kept])
            return ValidationLevel(_name(order), *errors, note, call, Cost(reduction.modes, order))

        return Run(state, level)

    def _located_errors(
        self, truth: Trajectory, rebuilt: Rebuilt, at: Array
    ) -> tuple[Array, Array]:
        """The errors of the phase and the amplitude. They are NaN at the times not located."""
        floquet, chosen = self.floquet, slice(None, None, -_LOCATED_EVERY)
        times, step = at[chosen], floquet.period / _SAMPLES
        fine = np.arange(-rebuilt.past, truth.t[-1] + 3 * step, step)
        slip, missed = np.full((2, at.size), np.nan)
        with contextlib.suppress(OutOfRangeError), collected_warnings():
            full, series = floquet.track(truth, times), floquet.track((fine, rebuilt(fine)), times)
            slip[chosen], missed[chosen] = differences(
                floquet, full, series.phase, series.amplitude
            )
        return frozen(slip), frozen(missed)


def _name(order: int) -> str:
    return f"strength order {order}"


def _legend(reduction: Reduction, periodic: PeriodicInput) -> str:
    """What a level of the series is, and how its trial differs from the others."""
    kept = f"modes={reduction.modes}" if reduction.modes else "the phase alone"
    cycles, beats = periodic.locking
    return (
        f"Averaged at {cycles}:{beats}, with {kept} and every other mode slaved. The full "
        "equation starts from this level's own history, as if the input had always been on."
    )
