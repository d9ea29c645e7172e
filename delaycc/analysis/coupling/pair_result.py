"""What can be asked of any two coupled units, equal or not."""

from __future__ import annotations

from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

import delaycc
from delaycc.analysis.coupling.branches import DETUNING, Sweep
from delaycc.analysis.coupling.checking import Verdict, answered
from delaycc.analysis.coupling.levels import DEFAULT_LEVEL, FULL, PairLevels
from delaycc.analysis.coupling.pair_branches import PairBranches
from delaycc.analysis.coupling.pairs import LockedPair, with_mirrors
from delaycc.analysis.coupling.questions import (
    BranchesQuestion,
    Question,
    StatesQuestion,
)
from delaycc.analysis.defaults import Default
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, warn
from delaycc.model.arguments import ParameterKey
from delaycc.model.parameters import name_of
from delaycc.progress import clocked
from delaycc.results import Result
from delaycc.stages.arguments import real, real_array

A = TypeVar("A")
_FULL_LEVEL = Default(FULL)
# Periods that differ by more than this factor may well lock in another ratio, such as 5:4.
_FAR_APART = 1.2


class CoupledPair(Result):
    """The locked states of two units. This is what `Coupling` and `UnequalCoupling` share."""

    _levels: PairLevels
    _chosen: bool

    @clocked
    def locked_states(
        self, strength: float, level: str = DEFAULT_LEVEL, *, check: bool = True
    ) -> list[LockedPair]:
        """The locked states of the two units, stable or not.

        Parameters
        ----------
        strength : float
            The factor on the coupling's terms. It must not be 0.
        level : {"averaged", "reduced", "dde"}
            The equations to use: by default "reduced", or "averaged" with a `strength_order`.
        check : bool
            Whether to hold the states against the full equation.

        Returns
        -------
        list of LockedPair
            The states in which both go round equally often, by rising phase difference. There are
            none if unequal units drift apart.
        """
        found = self._answered(StatesQuestion(_nonzero(strength)), level, check).answer
        states = [candidate.state for candidate in found]
        pairing = self._levels.pairing
        if pairing.symmetric:
            return with_mirrors(states, pairing.period)
        if max(pairing.ratio, 1 / pairing.ratio) > _FAR_APART and not states:
            warn(
                f"The units' periods are {pairing.period:.6g} and {pairing.links[1].period:.6g}, "
                "and no state was found in which they go round equally often. Locking in another "
                "ratio is not listed. To look for it, simulate coupling.pair(strength)."
            )
        return sorted(states, key=lambda state: (state.phase_difference, state.period))

    def branches(
        self,
        over: ParameterKey,
        span: tuple[float, float],
        *,
        strength: float | None = None,
        level: str = DEFAULT_LEVEL,
        check: bool = True,
    ) -> PairBranches:
        """Follow the locked states of the two units as one quantity varies.

        Parameters
        ----------
        over : str or symbol
            "strength", "delay" (at which the neighbour is read), a parameter of the coupling, or
            "detuning", as for `locking_range`.
        span : (float, float)
            Its lowest and its highest value.
        strength : float, optional
            The factor on the coupling's terms. It is needed unless it is what varies.
        level : {"averaged", "reduced", "dde"}
            The equations to use. "averaged" runs over the detuning, and over the strength for
            unequal units or with a `strength_order`.
        check : bool
            Whether to hold the branches against the full equation.

        Returns
        -------
        PairBranches
            The branches, with their folds and changes of stability.

        Raises
        ------
        NoCycleError
            If no locked state is found in the span.
        """
        name = name_of(over) or str(over)
        ends = _checked_span(span, name, strength)
        fixed = None if strength is None else _nonzero(strength)
        verdict = self._answered(BranchesQuestion(Sweep(name, ends, fixed)), level, check)
        coupling = cast("delaycc.Coupling | delaycc.UnequalCoupling", self)
        return PairBranches(
            coupling, name, ends, fixed, verdict.level, verdict.answer, verdict.confirmed
        )

    @clocked
    @one_blas_thread()
    def locking_range(self, strength: float, level: str = _FULL_LEVEL) -> tuple[float, float]:
        """The least and the greatest detuning at which the two units lock stably.

        The detuning is the second unit's free frequency over the first's, less 1. It is varied by
        running the second unit's clock faster, which divides all its times and delays alike.

        Parameters
        ----------
        strength : float
            The factor on the coupling's terms. It must not be 0.
        level : {"averaged", "reduced", "dde"}
            "averaged" gives the closed form. The others follow the locked orbits to where they
            fold or lose their stability. The default is "dde", where that has locked states.

        Returns
        -------
        (float, float)
            The ends of the range. There is a warning if it is only the widest of several.

        Raises
        ------
        NoCycleError
            If no stable locked state is found at any detuning.
        ModelError
            Beyond "averaged", if a unit has jumps or the second conserves a quantity.
        """
        return self._levels.locking_range(self._levels.name(level), _nonzero(strength))

    @one_blas_thread()
    def _answered(self, question: Question[A], level: str, check: bool) -> Verdict[A]:
        if not isinstance(check, bool | np.bool_):
            raise ArgumentError(f"check must be True or False, not {check!r}.")
        replaceable = isinstance(level, Default) and not self._chosen
        return answered(question, self._levels, self._levels.name(level), check, replaceable)


def _nonzero(strength: float) -> float:
    value = real(strength, "strength")
    if not value:
        raise ArgumentError("Uncoupled units keep any phase difference. Give a strength but 0.")
    return value


def _checked_span(span: ArrayLike, name: str, strength: float | None) -> tuple[float, float]:
    ends = real_array(span, "span")
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ArgumentError(f"span must be (low, high), with low below high, not {span!s}.")
    if (name == "strength") != (strength is None):
        raise ArgumentError(
            'Give strength=... when another quantity varies, and leave it out over "strength".'
        )
    if name == "strength" and ends[0] * ends[1] <= 0:
        raise ArgumentError(
            "The span of strengths must not reach 0, where every phase difference is locked. "
            "Start it at a small strength."
        )
    if name == DETUNING and ends[0] <= -1:
        raise ArgumentError("The detuning is a ratio of frequencies less 1, so it is above -1.")
    return float(ends[0]), float(ends[1])
