"""Equilibria, with their rightmost characteristic roots."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.equilibria.finding import Found
from delaycc.engine.equilibria.isolation import Isolation, is_broken, sets_off_event
from delaycc.engine.equilibria.linearization import Linearization
from delaycc.engine.equilibria.roots import rightmost
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ConvergenceError, ModelError, warn
from delaycc.model.arguments import HistoryLike
from delaycc.model.histories.history import as_history
from delaycc.model.histories.record import History
from delaycc.printing.tables import html_table, number
from delaycc.progress import progress_bar
from delaycc.results import Result
from delaycc.stages.arguments import whole
from delaycc.stages.cycle import Cycle, profile_of
from delaycc.stages.steady import all_equilibria, autonomous, equilibrium_near
from delaycc.stages.system import System, SystemLike

# The characteristic matrix is dense, and is factorized hundreds of times.
_MOST_STATES = 1000
# A message or a repr lists this many states, and a notebook's table this many states and roots.
_IN_TEXT, _IN_TABLE = 4, 12


class Equilibrium(Result):
    """A constant solution, as `equilibria` finds it.

    Attributes
    ----------
    system : System
        The compiled model.
    state : ndarray, shape (n,)
        The value of each state.
    roots : ndarray of complex
        The rightmost characteristic roots, in the order of Floquet exponents: the `trivial` ones,
        and then by falling real part, with each complex root before its conjugate. A repeated root
        is repeated. A conserved quantity is held at its value, and adds no root.
    stable : bool
        Whether every root but the trivial ones has a negative real part.
    trivial : int
        How many roots are 0 because a symmetry moves the equilibrium.
    cutoff : float
        No root with a larger real part is missing from `roots`.
    """

    system: System
    state: Array
    roots: Array
    stable: bool
    trivial: int
    cutoff: float

    def __history__(self) -> History:
        model = self.system.model
        return replace(as_history(model, self.state), states=model.state_names)

    @property
    def _verdict(self) -> str:
        if self.stable:
            return "stable"
        leading = self.roots[self.trivial :].real.max(initial=self.cutoff)
        return "unstable" if leading else "marginal"

    def _summary(self) -> str:
        text = f"{self._verdict}, {state_text(self.system, self.state)}"
        if self.roots.size > self.trivial:
            return f"{text}, leading root {number(self.roots[self.trivial], 6)}"
        return f"{text}, no root right of {self.cutoff:.6g}"

    def _repr_html_(self) -> str:
        states = zip(self.system.model.state_names, map(number, self.state), strict=True)
        roots = [(f"root {k + 1}", number(root, 10)) for k, root in enumerate(self.roots)]
        caption = f"Equilibrium: {self._verdict}"
        return html_table(caption, [*list(states)[:_IN_TABLE], *roots[:_IN_TABLE]])


def state_text(system: System, state: Array) -> str:
    """The first few states by name."""
    shown = [f"{name} = {x:.8g}" for name, x in zip(system.model.state_names, state, strict=True)]
    return ", ".join(shown[:_IN_TEXT]) + (", ..." if len(shown) > _IN_TEXT else "")


@one_blas_thread()
def equilibria(
    system: SystemLike,
    guess: HistoryLike | None = None,
    count: int = 6,
    *,
    progress: bool | None = None,
) -> list[Equilibrium]:
    """Find the constant solutions of a model, and their rightmost characteristic roots.

    The roots are counted by the argument principle, so none is missed. Conserved quantities have
    the values that the model's history gives them, or the guess if the model has no history.

    Parameters
    ----------
    system : SystemLike
        An autonomous model, or any result made from one.
    guess : HistoryLike, optional
        A state near the equilibrium that is wanted, in any form of a history. With none, Newton's
        method starts from the history, from its solution and from many other states.
    count : int, default 6
        The number of roots. There are fewer if the equation has no more, as an ODE has one for each
        state, or none more to the right of a neutral chain or within the range of a kernel.
    progress : bool, optional
        Whether to show a progress bar. By default, long work in a terminal or a notebook has one.

    Returns
    -------
    list of Equilibrium
        With a guess, the one near it. Otherwise all that were found, which may be none: first the
        one that the history's solution settles on or circles, and then the others in rising order,
        those with a negative state last. Copies under a turn of an angle or a symmetry count once.

    Raises
    ------
    ModelError
        If the model depends on t, or has a kink or a jump at the first equilibrium.
    ConvergenceError
        If Newton's method finds no equilibrium from the guess.

    Warns
    -----
    DelayccWarning
        If a later equilibrium is left out for its kink or jump, or one is not isolated, or its
        stability rests on a bound for several neutral delays.

    Examples
    --------
    >>> equilibria("mackey_glass", guess=1)[0].state
    array([1.])
    """
    count = whole(count, "count", 1)
    limits.require(count, limits.EXPONENTS, "roots", "Ask for fewer.")
    compiled = autonomous(system)
    limits.require(len(compiled.states), _MOST_STATES, "states", "Simulate the model instead.")
    with progress_bar(progress, "equilibria") as bar:
        found = all_equilibria(compiled, bar.update) if guess is None else [_near(compiled, guess)]
        results = []
        for one in found:
            if _is_usable(compiled, one, is_first=one is found[0], is_chosen=guess is not None):
                results.append(equilibrium_of(compiled, one.linear, one.isolation, count))
                bar.update()
    return results


def _near(system: System, guess: HistoryLike) -> Found:
    state = as_history(system.model, guess).function(np.zeros(1))[0]
    if isinstance(guess, Cycle):
        # The equilibrium lies inside a cycle, and not on it.
        state = state - profile_of(guess)(0.0) + profile_of(guess).mean()
    found = equilibrium_near(system, state)
    if found is None:
        raise ConvergenceError(
            f"Newton's method finds no equilibrium from the guess {state_text(system, state)}. "
            "Give a closer guess, or none, to search from many."
        )
    return found


def _is_usable(system: System, found: Found, is_first: bool, is_chosen: bool) -> bool:
    """Whether an equilibrium has roots that tell its stability. If not, the user is told why."""
    place = state_text(system, found.linear.state)
    problem = ""
    if is_broken(found.linear):
        problem = "has a kink or a jump there, and so no characteristic roots"
    elif sets_off_event(found.linear):
        if not is_chosen:
            return False
        problem = "has an event that resets every solution on its way there"
    if problem and is_first:
        raise ModelError(
            f"The equations are at rest at {place}, but the model {problem}. Smooth the switch, or "
            "pass a guess near another equilibrium, or use dc.simulate."
        )
    if problem:
        warn(f"The equilibrium {place} is left out, since the model {problem}.")
    elif not found.isolated:
        warn(
            f"The equilibrium {place} is one of a continuum, which no known symmetry or conserved "
            "quantity explains. Its root at 0 is kept, so it does not count as stable."
        )
    return not problem


def equilibrium_of(
    system: System, linear: Linearization, isolation: Isolation, count: int
) -> Equilibrium:
    """The result for an equilibrium that has been solved for."""
    trivial = len(isolation.generators)
    found = rightmost(linear, count + isolation.zeros).without([0j] * isolation.zeros)
    roots = np.concatenate([np.zeros(trivial), found.values])
    cutoff = float(roots[count:].real.max(initial=found.cutoff))
    loops = linear.loops()
    if found.chain >= 0 and not found.unstable and loops.neutral_delays > 1:
        warn(
            f"The equilibrium {state_text(system, linear.state)} counts as unstable, since its "
            "neutral terms together may amplify rapid ripples. With several neutral delays that is "
            "judged by the sizes of the coefficients, and at these very delays it may be stable."
        )
    if not loops.delayed.any() and roots.size + isolation.held == linear.size <= count:
        cutoff = -np.inf
    return Equilibrium(system, linear.state, roots[:count], found.stable, trivial, cutoff)
