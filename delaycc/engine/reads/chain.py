"""The chain rule through the reads, on numbers for the solvers and on expressions for print."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.reads.fixed import FixedDelays
from delaycc.engine.reads.protocol import Multiply, Taps


def tap_places(rules: Sequence[Taps]) -> tuple[Array, Array]:
    """The state and the delay of each tap."""
    states = np.concatenate([rule.states for rule in rules])
    return states, np.concatenate([rule.delays for rule in rules])


class Step(NamedTuple):
    """One rule's part in the chain rule. It is handed derivatives by the inputs `sources`.

    Of the entries that it makes, those `passed` are derivatives by inputs that earlier rules fill.
    The others are linear terms, with these `rows` and `taps`.
    """

    sources: Array
    passed: Array
    rows: Array
    taps: Array


def chain_rule(rules: Sequence[Taps], outputs: Array, sources: Array) -> list[Step]:
    """The step of each rule. Derivatives are handed from the last rule back to the first."""
    fixed = rules[0]
    assert isinstance(fixed, FixedDelays)
    filled = np.flatnonzero(fixed.sources < 0)
    steps = []
    for rule in reversed(rules):
        rows, taps = rule.pattern(outputs, sources)
        passed = np.isin(taps, filled) if filled.size else np.zeros(taps.size, dtype=bool)
        steps.append(Step(sources, passed, rows[~passed], taps[~passed]))
        outputs = np.concatenate([outputs, rows[passed]])
        sources = np.concatenate([sources, taps[passed]])
    return steps[::-1]


def linear_pattern(steps: Sequence[Step]) -> tuple[Array, Array]:
    """The row and the tap of each linear term."""
    rows = np.concatenate([step.rows for step in steps])
    return rows, np.concatenate([step.taps for step in steps])


def linear_entries(
    rules: Sequence[Taps],
    steps: Sequence[Step],
    multiply: Multiply,
    outer: Array,
    inner: Sequence[Array],
) -> Array:
    """The coefficient of each linear term, from the Jacobians of the function and of its reads."""
    terms = []
    for rule, step, filled in reversed(list(zip(rules, steps, inner, strict=True))):
        entries = rule.entries(multiply, step.sources, outer, filled)
        if step.passed.any():
            outer = np.concatenate([outer, entries[step.passed]])
            entries = entries[~step.passed]
        terms.append(entries)
    return np.concatenate(terms[::-1])
