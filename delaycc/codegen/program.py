"""Expressions as native functions, each compiled when it is first used."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp

from delaycc.codegen import emit, jit
from delaycc.codegen.derivation import derivatives as rules
from delaycc.codegen.derivation.series import SeriesPlan
from delaycc.codegen.derivation.symbolic import SymbolicSeries
from delaycc.codegen.lowering import Lowering
from delaycc.codegen.raising import Raising
from delaycc.codegen.tape import SWITCHES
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
        lowering = Lowering(position)
        self.outputs = [lowering(expression) for expression in expressions]
        self.tape, self.slots = lowering.tape, lowering.slots
        self._lowered = lowering.lowered
        self.inputs = 1 + max(
            (int(n.value) for n in self.tape.nodes if n.op == "input"), default=-1
        )
        self.switches = self._switches()
        self._routines: dict[str, tuple[jit.Loaded, int]] = {}
        self._plans: dict[bool, SeriesPlan] = {}

    def __deepcopy__(self, memo: dict[int, object]) -> Code:
        """Copies share the code, since native functions cannot be copied."""
        return self

    def _switches(self) -> list[int]:
        """Nodes whose sign changes wherever the outputs are not smooth."""
        tape = self.tape
        found = []
        for node in tape.cone(self.outputs):
            op, args, _ = tape.nodes[node]
            if op in (*SWITCHES, "atan2"):
                found.append(args[0])
            elif op == "floor":
                found.append(tape.node("sin", tape.mul(tape.const(math.pi), args[0])))
        return list(dict.fromkeys(found))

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

    def routine(self, kind: str) -> tuple[jit.Loaded, int]:
        """The native function of one kind, and the number of its outputs."""
        if kind not in self._routines:
            with COMPILER_LOCK:
                # Another thread may have been first, and be running its function by now.
                if kind not in self._routines:
                    self._routines[kind] = self._compiled(kind)
        return self._routines[kind]

    def _compiled(self, kind: str) -> tuple[jit.Loaded, int]:
        if kind in ("pointwise", "values"):
            outputs = self.outputs + self.switches
        elif kind == "derivatives":
            outputs = self.outputs + self.entries[:, 2].tolist()
        else:
            outputs = self.plan(kind == "derivative series").nodes
        text = emit.module(self.tape, outputs, len(self.slots), grid=kind != "pointwise")
        return jit.load(text, kind in ("values", "derivatives")), len(outputs)


class Program:
    """`Code` with values for its parameters. It is what `engine.function.Function` describes."""

    def __init__(self, code: Code, parameters: Mapping[sp.Symbol, float]) -> None:
        self.code = code
        self.outputs, self.switches = len(code.outputs), len(code.switches)
        self._slots = np.array([evaluate(slot, parameters) for slot in code.slots], dtype=float)
        self._packed = (0, self._slots)

    def _data(self) -> Array:
        tables = list(self.code.tape.tables)
        if len(tables) != self._packed[0]:
            packed = [table.packed for table in tables]
            offsets = np.cumsum([self._slots.size + len(tables), *map(len, packed[:-1])])
            self._packed = len(tables), np.concatenate([self._slots, offsets, *packed])
        return self._packed[1]

    def pointwise(self) -> tuple[int, Array]:
        return self.code.routine("pointwise")[0].address, self._data()

    def _run(self, kind: str, times: Array, inputs: Array) -> Array:
        loaded, rows = self.code.routine(kind)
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
