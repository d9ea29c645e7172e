"""Expressions as native functions, each compiled when it is first used."""

from __future__ import annotations

import copy
import ctypes
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp

from delaycc.codegen import emit, jit
from delaycc.codegen.derivation import derivatives as rules
from delaycc.codegen.derivation.series import SeriesPlan
from delaycc.codegen.derivation.symbolic import SymbolicSeries
from delaycc.codegen.lowering import Lowering
from delaycc.codegen.raising import Raising
from delaycc.codegen.switches import jumps_of, switch_of, switches_of
from delaycc.engine.arrays import Array, cached
from delaycc.engine.compiling import COMPILER_LOCK
from delaycc.engine.series.monomials import Monomials
from delaycc.model.values import evaluate

_GridFunction = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 4)


class Code:
    """The part of a program that does not depend on the values of the parameters.

    Its tape grows when a derivative is first asked for, so that is done under the compiler's lock.
    """

    def __init__(
        self, expressions: Sequence[sp.Expr], position: Callable[[sp.Expr], int | None]
    ) -> None:
        self._lowering = Lowering(position)
        self.outputs = [self._lowering(expression) for expression in expressions]
        self.tape, self.slots = self._lowering.tape, self._lowering.slots
        self._lowered = self._lowering.lowered
        self.switches = switches_of(self.tape, self.tape.cone(self.outputs))
        # These are the switches at which an input may jump, as a read does when its lag jumps.
        self._input_jumps: list[int] = []
        self._routines: dict[tuple[str, bool], tuple[jit.Loaded, int]] = {}
        self._plans: dict[bool, SeriesPlan] = {}

    def __deepcopy__(self, memo: dict[int, object]) -> Code:
        """Copies share the code, since native functions cannot be copied."""
        return self

    def lower(self, expressions: Sequence[sp.Basic], watched: bool = False) -> list[int]:
        """The nodes of more expressions. If they are `watched`, their switches become the code's.

        This and `adopt_switches` are for a code that is still being built, and has no program yet.
        """
        nodes = [self._lowering(expression) for expression in expressions]
        if watched:
            self._watch(switches_of(self.tape, self.tape.cone(nodes)))
        return nodes

    def adopt_switches(self, other: Code, arguments: Array) -> Array:
        """Watch the switches of a code whose inputs are ours `arguments`. Returns their numbers."""
        copies = self._lowering.copy(other.tape, other.slots, other.switches, arguments.tolist())
        self._input_jumps += [
            node for node, jumps in zip(copies, other.jumps, strict=True) if jumps
        ]
        self._watch(copies)
        return np.array([self.switches.index(node) for node in copies], dtype=np.int64)

    def _watch(self, switches: Sequence[int]) -> None:
        self.switches = list(dict.fromkeys([*self.switches, *switches]))

    def with_outputs(self, nodes: Sequence[int]) -> Code:
        """The code of other nodes on this tape, with the same inputs and the same switches."""
        other = Code([], lambda _: None)
        other.outputs, other.switches = list(nodes), self.switches
        other.tape, other.slots, other._lowered = self.tape, self.slots, self._lowered
        other._input_jumps = self._input_jumps
        return other

    @cached
    def of_switches(self) -> Code:
        return self.with_outputs(self.switches)

    @cached
    def inputs(self) -> int:
        return 1 + max((int(n.value) for n in self.tape.nodes if n.op == "input"), default=-1)

    @cached
    def jumps(self) -> Array:
        """For each switch, whether an output may jump there."""
        with COMPILER_LOCK:
            return np.isin(self.switches, jumps_of(self.tape, self.outputs) + self._input_jumps)

    @cached
    def jacobian(self) -> list[tuple[int, int, int]]:
        """The output, input and node of each entry. It is derived once, to run and to print."""
        with COMPILER_LOCK:
            return rules.jacobian(self.tape, self.outputs)

    @cached
    def entries(self) -> Array:
        """The entries that native code evaluates, with the shape (entries, 3)."""
        with COMPILER_LOCK:
            entries = rules.between_jumps(self.tape, self.jacobian)
        return np.array(entries, dtype=np.int64).reshape(-1, 3)

    def printed_jacobian(self) -> tuple[Array, Array, list[sp.Expr]]:
        """The outputs, the inputs and the expressions of the entries."""
        outputs, inputs, nodes = np.array(self.jacobian, dtype=np.int64).reshape(-1, 3).T
        raising = Raising(self.tape, self._lowered)
        return outputs, inputs, [raising(node) for node in nodes.tolist()]

    def printed_series(
        self, inputs: Sequence[Sequence[sp.Expr]], order: int
    ) -> list[list[sp.Expr]]:
        """The terms of degree 1 to `order` of each output, given the terms of each input."""
        raising = Raising(self.tape, self._lowered)
        with COMPILER_LOCK:
            series = SymbolicSeries(self.tape, self.outputs, raising, order)
        return series.expand(inputs)

    def plan(self, derivatives: bool) -> SeriesPlan:
        if derivatives not in self._plans:
            with COMPILER_LOCK:
                outputs = self.outputs + (self.entries[:, 2].tolist() if derivatives else [])
                self._plans.setdefault(derivatives, SeriesPlan(self.tape, outputs))
        return self._plans[derivatives]

    def routine(self, kind: str, held: bool = False) -> tuple[jit.Loaded, int]:
        """The native function of one kind, and the number of its outputs.

        If it is `held`, the side of each switch follows the slots in its data.
        """
        key = kind, held
        if key not in self._routines:
            with COMPILER_LOCK:
                # Another thread may have been first, and be running its function by now.
                if key not in self._routines:
                    self._routines[key] = self._compiled(kind, held)
        return self._routines[key]

    def _compiled(self, kind: str, held: bool) -> tuple[jit.Loaded, int]:
        if kind in ("pointwise", "values"):
            outputs = self.outputs + self.switches
        elif kind in ("pointwise derivatives", "derivatives"):
            outputs = self.outputs + self.entries[:, 2].tolist()
        else:
            outputs = self.plan(kind == "derivative series").nodes
        slots = len(self.slots)
        sides = {}
        if held:
            places = {switch: slots + k for k, switch in enumerate(self.switches)}
            slots += len(places)
            for node in self.tape.cone(outputs):
                switch = switch_of(self.tape, node)
                if switch is not None and switch in places:
                    sides[node] = places[switch]
        text = emit.module(self.tape, outputs, slots, not kind.startswith("pointwise"), sides)
        return jit.load(text, kind in ("values", "derivatives")), len(outputs)


class Program:
    """`Code` with values for its parameters. It is what `engine.function.Function` describes."""

    def __init__(self, code: Code, parameters: Mapping[sp.Symbol, float]) -> None:
        self.code = code
        self.outputs, self.switches = len(code.outputs), len(code.switches)
        self._slots = np.array([evaluate(slot, parameters) for slot in code.slots], dtype=float)
        self._packed = (0, self._slots)
        self._held = False

    def jumps(self) -> Array:
        return self.code.jumps

    def switch_function(self) -> Program:
        other = copy.copy(self)
        other.code, other.outputs = self.code.of_switches, self.switches
        return other

    def on_sides(self, sides: Array) -> Program:
        if np.shape(sides) != (self.switches,):
            raise ValueError(f"This function has {self.switches} switches, and each needs a side.")
        if not self.switches:
            return self
        other = copy.copy(self)
        other._slots = np.concatenate([self._slots[: len(self.code.slots)], np.sign(sides)])
        other._packed = (0, other._slots)
        other._held = True
        return other

    def _data(self) -> Array:
        tables = list(self.code.tape.tables)
        if len(tables) != self._packed[0]:
            packed = [table.packed for table in tables]
            offsets = np.cumsum([self._slots.size + len(tables), *map(len, packed[:-1])])
            self._packed = len(tables), np.concatenate([self._slots, offsets, *packed])
        return self._packed[1]

    def pointwise(self) -> tuple[int, Array]:
        return self.code.routine("pointwise", self._held)[0].address, self._data()

    def pointwise_derivatives(self) -> tuple[int, Array]:
        return self.code.routine("pointwise derivatives", self._held)[0].address, self._data()

    def on_grid(self) -> tuple[int, Array]:
        return self.code.routine("values", self._held)[0].address, self._data()

    def _run(self, kind: str, times: Array, inputs: Array) -> Array:
        loaded, rows = self.code.routine(kind, self._held)
        times = np.ascontiguousarray(times, dtype=float)
        inputs = np.ascontiguousarray(inputs, dtype=float)
        if inputs.shape[1:] != times.shape or times.ndim != 1 or len(inputs) < self.code.inputs:
            raise ValueError(f"Inputs of shape {inputs.shape} do not fit this native function.")
        arrays = times, inputs, self._data(), np.empty((rows, times.size))
        _GridFunction(loaded.address)(times.size, *(array.ctypes.data for array in arrays))
        return arrays[-1]

    def values(self, times: Array, inputs: Array) -> Array:
        return self._run("values", times, inputs)

    def pattern(self) -> tuple[Array, Array]:
        return self.code.entries[:, 0], self.code.entries[:, 1]

    def derivatives(self, times: Array, inputs: Array) -> Array:
        return self._run("derivatives", times, inputs)

    def series(self, basis: Monomials, times: Array, inputs: Array, derivatives: bool) -> Array:
        kind = "derivative series" if derivatives else "series"
        constants = self._run(kind, times, inputs[:, 0].real)
        return self.code.plan(derivatives).run(basis, inputs, constants)
