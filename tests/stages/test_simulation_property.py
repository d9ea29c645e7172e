"""Drawn models against SciPy's method of steps: the right answer, or a true refusal.

The reference works in units in which everything is of order 1. The model that is simulated has
other units for each state and for time, its states in another order, and another start.
"""

import bisect
import itertools
import os
from dataclasses import dataclass

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import delaycc as dc
from delaycc import t

EXAMPLES = int(os.environ.get("DELAYCC_EXAMPLES", "14"))
# Every delay is a multiple of this, so the reference knows all the discontinuities.
GRID = 0.5
REACH, END = 1.5, 4.0
TIMES = np.linspace(0, END, 9)[1:] - 0.0123
# Each works on numbers and on SymPy expressions, given the module.
RESPONSES = [
    lambda u, lib: u,
    lambda u, lib: lib.tanh(u),
    lambda u, lib: u**5 / (1 + u**4),
    lambda u, lib: u**10 / (1 + u**10),
]


@dataclass
class Past:
    """`level + wave·sin(3σ)`, plus `height` from `low` to `high`."""

    level: float
    wave: float
    height: float
    low: float
    high: float

    def __call__(self, sigma):
        pulse = self.height * (self.low <= sigma < self.high)
        return self.level + self.wave * np.sin(3 * sigma) + pulse


class Case:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = int(rng.integers(1, 6))
        self.decay = rng.choice([0, 1, 3], n)
        self.square = rng.choice([0, 1], n, p=[0.93, 0.07])
        # Each state is driven by the one before it, and some by another.
        pairs = [(i, (i - 1) % n) for i in range(n)] + list(rng.integers(n, size=(n // 2, 2)))
        self.links = [
            (i, j, rng.uniform(-2, 2), GRID * rng.integers(4), RESPONSES[rng.integers(4)])
            for i, j in pairs
        ]
        self.pasts = [self.draw_past() for _ in range(n)]
        self.initial = {i: rng.uniform(-1, 1) for i in range(n) if rng.random() < 0.25}
        self.kicked, self.first = int(rng.integers(n)), rng.uniform(0, 2)
        self.dose, self.harvest = rng.choice([0, 1]), rng.choice([0, 0.4])
        self.drive = rng.choice([0, 0, 0.5])
        self.units = 10.0 ** rng.choice([0, 0, -9, 12, -25, 25], n)
        self.tick = 10.0 ** rng.choice([0, 0, -9, 6])
        self.start = self.tick * rng.choice([0, 0, -2.25, 37.1])

    def draw_past(self):
        rng = self.rng
        low = rng.uniform(-REACH, -0.1)
        high = low + rng.choice([0.004, 0.09])
        if rng.random() < 0.5:
            return Past(rng.choice([0, 0, 1e-100, 1e-30]), 0, 0, low, high)
        return Past(rng.choice([0, 0.7]), rng.choice([0, 0.5]), rng.choice([0, 2]), low, high)

    def slopes(self, time, read, lib):
        """`read(i, delay)` gives a state."""
        rates = [(self.square[i] * read(i, 0) - self.decay[i]) * read(i, 0) for i in range(self.n)]
        for i, j, gain, delay, response in self.links:
            rates[i] += gain * response(read(j, delay), lib)
        rates[0] += self.drive * lib.sin(2 * time)
        return rates

    def reference(self):
        """The states at TIMES, or None if the solution blows up."""
        kicks = self.first + GRID * 2 * np.arange(5)
        seeds = [0, self.first, *(edge for past in self.pasts for edge in (past.low, past.high))]
        edges = np.add.outer(seeds, GRID * np.arange(12)).ravel()
        edges = np.unique(np.round([*edges[(edges >= 0) & (edges < END)], END], 13))
        starts, pieces = [], []
        state = np.array([self.initial.get(i, past(0)) for i, past in enumerate(self.pasts)], float)

        def escapes(time, now, *_):
            return np.abs(now).max() - 1e7

        def field(time, now, low, high):
            def read(i, delay):
                if not delay:
                    return now[i]
                # The side of a jump is that of the interval's inside.
                then = np.clip(time, low + 1e-12, high - 1e-12) - delay
                if then < 0:
                    return self.pasts[i](then)
                return pieces[bisect.bisect(starts, then) - 1](then)[i]

            return self.slopes(time, read, np)

        escapes.terminal = True
        for span in itertools.pairwise(edges):
            if np.abs(kicks - span[0]).min() < 1e-12:
                state[self.kicked] += self.dose - self.harvest * state[self.kicked]
            solved = solve_ivp(
                field, span, state, "DOP853", None, True, escapes, args=span, rtol=1e-11, atol=1e-15
            )
            if solved.status:
                return None
            starts.append(span[0])
            pieces.append(solved.sol)
            state = solved.y[:, -1].copy()
        return np.array([pieces[bisect.bisect(starts, time) - 1](time) for time in TIMES])

    def model(self):
        """The model in the drawn units, with its states shuffled."""
        states = [sp.Function(f"x{i}") for i in range(self.n)]

        def read(i, delay):
            return states[i](t - delay * self.tick) / self.units[i]

        rates = self.slopes((t - self.start) / self.tick, read, sp)
        order = self.rng.permutation(self.n)
        return dc.Model({states[i]: rates[i] * self.units[i] / self.tick for i in order})

    def history(self, i):
        """The past of one state, in one of the forms that can hold it."""
        past, unit, tick = self.pasts[i], self.units[i], self.tick
        form = self.rng.choice(["function", "expression", "samples"])
        if form == "function":
            return lambda sigma: unit * past(sigma / tick)
        if form == "samples" and not past.wave:
            sigma = np.array([-2, past.low - 1e-11, past.low, past.high - 1e-11, past.high, 0])
            return sigma * tick, [unit * past(one) for one in sigma]
        low, high = (self.start + tick * edge for edge in (past.low, past.high))
        pulse = sp.Piecewise((past.height, (t >= low) & (t < high)), (0, True))
        return unit * (past.level + past.wave * sp.sin(3 * (t - self.start) / tick) + pulse)

    def simulated(self):
        """The states at TIMES, from a run that is handed to a second model half way."""
        names = [f"x{i}" for i in range(self.n)]
        kicked = sp.Function(names[self.kicked])(t)
        train = dc.impulses(2 * GRID * self.tick, self.start + self.first * self.tick)
        size = self.dose * self.units[self.kicked] - self.harvest * kicked
        forcing = {kicked: size * train}
        early, late = np.split(self.start + self.tick * TIMES, 2)
        history = {name: self.history(i) for i, name in enumerate(names)}
        initial = {names[i]: value * self.units[i] for i, value in self.initial.items()}
        first = dc.simulate(
            self.model(), early, history, forcing, initial=initial, start=self.start
        )
        second = dc.simulate(self.model(), late, first, forcing, start=early[-1])
        return np.transpose([np.append(first[name], second[name]) for name in names]) / self.units


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_a_drawn_model_is_solved_or_truly_refused(seed):
    case = Case(seed)
    expected = case.reference()
    if expected is None:
        with pytest.raises(dc.ConvergenceError, match="blows up"):
            case.simulated()
        return
    # Below the floor, the reference's absolute tolerance leaves it too few digits.
    sizes = np.maximum(np.abs(expected).max(axis=0), 1e-6)
    assert (np.abs(case.simulated() - expected) / sizes).max() < 1e-6
