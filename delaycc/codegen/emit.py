"""From a tape to the text of an LLVM module. No name of the user's enters that text.

Both kinds of module define `run`:

    pointwise   void run(double t, double* u, double* data, double* out)
    grid        void run(int64 n, double* t, double* u, double* data, double* out)

On a grid, u has the shape (inputs, n) and out (outputs, n). `data` holds the slots, then the
offset of each table, then the tables. The sides on which switches are held count as slots.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator, Mapping, Sequence

from delaycc.codegen.lookups import LOCATE, NAN, PLACE, polynomial
from delaycc.codegen.tape import Tape

# LLVM's time grows faster than the size of a function, so outputs are split among functions.
_NODES_PER_FUNCTION = 400
_ARITHMETIC = {"add": "fadd", "mul": "fmul", "div": "fdiv"}
_TESTS = {"positive": "ogt", "seam": "ogt", "nonnegative": "oge", "select": "one"}
_INTRINSICS = ("sqrt", "floor")
_POINTERS = "ptr noalias %u, ptr noalias %data, ptr noalias %out"
# This marks a memory access as independent of other turns of the loop, so LLVM may vectorize it.
_PARALLEL = ", !llvm.access.group !0"


def module(
    tape: Tape,
    outputs: Sequence[int],
    slots: int,
    grid: bool,
    sides: Mapping[int, int] | None = None,
) -> str:
    """The module that computes `outputs`, for a tape with `slots` slots.

    `sides` has, for some operations that jump, the slot of the side on which each is held.
    """
    head = "i64 %n, ptr noalias %times, " if grid else "double %t, "
    signature = f"({head}{_POINTERS})"
    libm: dict[str, int] = {}
    text, calls = [], []
    for part, (rows, nodes) in enumerate(_parts(tape, outputs)):
        body = _Body(tape, slots, grid, libm)
        for node in nodes:
            if sides and node in sides:
                body.hold(node, sides[node])
            else:
                body.compute(node)
        for row in rows:
            body.store(row, outputs[row])
        text.append(f"define internal void @part{part}{signature} {{\n{body.text(part)}\n}}")
        calls.append(f"call void @part{part}{signature}")
    inline = " noinline" if len(calls) > 1 else ""
    text.append(f"define void @run{signature} {{")
    text += [call + inline for call in calls]
    text.append("ret void\n}")
    if tape.tables:
        text.append(LOCATE)
        text += map(polynomial, sorted({table.coefficients.shape[1] for table in tape.tables}))
        libm["llvm.floor.f64"] = 1
    for name, count in libm.items():
        text.append(f"declare double @{name}({', '.join(['double'] * count)}) nounwind readnone")
    if grid:
        text += ["!0 = distinct !{}", '!1 = !{!"llvm.loop.parallel_accesses", !0}']
        text += [f"!{k + 2} = distinct !{{!{k + 2}, !1}}" for k in range(len(calls))]
    return "\n".join(text)


def _parts(tape: Tape, outputs: Sequence[int]) -> Iterator[tuple[list[int], list[int]]]:
    """Groups of outputs, each with the nodes that it needs.

    A group closes only when it has enough new nodes, so a large shared subexpression
    is not computed again for every output.
    """
    rows: list[int] = []
    nodes: set[int] = set()
    earlier: set[int] = set()
    fresh = 0
    for row, output in enumerate(outputs):
        stack = [output]
        while stack:
            node = stack.pop()
            if node not in nodes:
                nodes.add(node)
                if node not in earlier:
                    fresh += 1
                stack += tape.nodes[node].args
        rows.append(row)
        if fresh > max(_NODES_PER_FUNCTION, len(nodes) - fresh) or row == len(outputs) - 1:
            yield rows, sorted(nodes)
            earlier |= nodes
            rows = []
            nodes = set()
            fresh = 0


def _literal(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex()


class _Body:
    """The instructions of one function."""

    def __init__(self, tape: Tape, slots: int, grid: bool, libm: dict[str, int]) -> None:
        self.tape, self.slots, self.grid, self.libm = tape, slots, grid, libm
        self.setup: list[str] = []
        self.lines: list[str] = []
        self.places: dict[tuple[str, bool, bytes], str] = {}
        self.access = _PARALLEL if grid else ""

    def name(self, node: int) -> str:
        op, _, value = self.tape.nodes[node]
        if op == "const":
            return _literal(value)
        return "%t" if op == "time" else f"%v{node}"

    def address(self, label: str, array: str, row: int) -> str:
        index = str(row)
        if self.grid:
            index = f"{label}.i"
            self.lines += [f"{label}.r = mul i64 %n, {row}", f"{index} = add i64 {label}.r, %i"]
        self.lines.append(f"{label}.p = getelementptr double, ptr {array}, i64 {index}")
        return f"{label}.p"

    def store(self, row: int, node: int) -> None:
        where = self.address(f"%o{row}", "%out", row)
        self.lines.append(f"store double {self.name(node)}, ptr {where}{self.access}")

    def hold(self, node: int, slot: int) -> None:
        """An operation that jumps, continued from the side in a slot. On the side 0 it is free."""
        op, args, _ = self.tape.nodes[node]
        v = f"%v{node}"
        a, b = self.name(args[0]), self.name(args[-1])
        add = self.lines.append
        self.compute(node, f"{v}.free")
        self.setup.append(f"{v}.at = getelementptr double, ptr %data, i64 {slot}")
        self.setup.append(f"{v}.side = load double, ptr {v}.at")
        if op == "floor":
            # The side is the sign of sin(πa), so this is the nearest even or odd step.
            add(f"{v}.half = fmul double {v}.side, 0.5\n{v}.odd = fsub double 0.5, {v}.half")
            add(f"{v}.moved = fadd double {a}, {v}.half\n{v}.pairs = fmul double {v}.moved, 0.5")
            add(f"{v}.whole = call double @llvm.floor.f64(double {v}.pairs)")
            add(f"{v}.even = fmul double {v}.whole, 2.0\n{v}.held = fadd double {v}.even, {v}.odd")
        elif op == "atan2":
            # An angle that has crossed the cut along the negative axis gets its turn back.
            add(f"{v}.along = fmul double {v}.free, {v}.side")
            add(f"{v}.over = fcmp olt double {v}.along, 0.0\n{v}.left = fcmp olt double {b}, 0.0")
            add(f"{v}.cut = and i1 {v}.over, {v}.left")
            add(f"{v}.turn = fmul double {v}.side, {_literal(2 * math.pi)}")
            add(f"{v}.turned = fadd double {v}.free, {v}.turn")
            add(f"{v}.held = select i1 {v}.cut, double {v}.turned, double {v}.free")
        else:
            add(f"{v}.up = fcmp ogt double {v}.side, 0.0")
            add(f"{v}.held = select i1 {v}.up, double 1.0, double 0.0")
        add(f"{v}.given = fcmp one double {v}.side, 0.0\n{v}.known = fcmp ord double {a}, 0.0")
        add(f"{v}.holds = and i1 {v}.given, {v}.known")
        add(f"{v} = select i1 {v}.holds, double {v}.held, double {v}.free")

    def compute(self, node: int, label: str = "") -> None:
        op, args, value = self.tape.nodes[node]
        v = label or f"%v{node}"
        # An operation has up to three arguments.
        a, b, c, *_ = [*map(self.name, args), "", "", ""]
        add = self.lines.append
        if op in ("const", "time"):
            pass
        elif op in _ARITHMETIC:
            add(f"{v} = {_ARITHMETIC[op]} double {a}, {b}")
        elif op == "input":
            add(f"{v} = load double, ptr {self.address(v, '%u', int(value))}{self.access}")
        elif op == "slot":
            self.setup.append(f"{v}.p = getelementptr double, ptr %data, i64 {int(value)}")
            self.setup.append(f"{v} = load double, ptr {v}.p")
        elif op == "chain":
            add(f"{v}.a = fcmp oeq double {a}, 0.0\n{v}.b = fcmp oeq double {b}, 0.0")
            add(f"{v}.z = or i1 {v}.a, {v}.b\n{v}.m = fmul double {a}, {b}")
            add(f"{v} = select i1 {v}.z, double 0.0, double {v}.m")
        elif op in _TESTS:
            test = _TESTS[op]
            yes, no = (b, c) if op == "select" else ("1.0", "0.0")
            add(f"{v}.c = fcmp {test} double {a}, 0.0\n{v}.n = fcmp uno double {a}, 0.0")
            add(f"{v}.s = select i1 {v}.c, double {yes}, double {no}")
            add(f"{v} = select i1 {v}.n, double {NAN}, double {v}.s")
        elif op == "lookup":
            self.look_up(v, int(value), a)
        else:
            function = f"llvm.{op}.f64" if op in _INTRINSICS else op
            self.libm[function] = len(args)
            arguments = ", ".join(f"double {self.name(argument)}" for argument in args)
            add(f"{v} = call double @{function}({arguments})")

    def look_up(self, label: str, number: int, argument: str) -> None:
        table = self.tape.tables[number]
        where = f"ptr %data, i64 {self.slots + number}"
        key = argument, table.periodic, table.edges.tobytes()
        if key not in self.places:
            self.places[key] = f"{label}.place"
            self.lines.append(f"{label}.place = call {PLACE} @locate({where}, double {argument})")
        function = f"@polynomial{table.coefficients.shape[1]}"
        self.lines.append(f"{label} = call double {function}({where}, {PLACE} {self.places[key]})")

    def text(self, part: int) -> str:
        if not self.grid:
            return "\n".join([*self.setup, *self.lines, "ret void"])
        opening = [
            "%empty = icmp slt i64 %n, 1",
            "br i1 %empty, label %done, label %loop",
            "loop:",
            "%i = phi i64 [0, %start], [%next, %loop]",
            "%t.p = getelementptr double, ptr %times, i64 %i",
            f"%t = load double, ptr %t.p{_PARALLEL}",
        ]
        closing = [
            "%next = add nuw nsw i64 %i, 1",
            "%more = icmp slt i64 %next, %n",
            f"br i1 %more, label %loop, label %done, !llvm.loop !{part + 2}",
            "done:",
            "ret void",
        ]
        return "\n".join(["start:", *self.setup, *opening, *self.lines, *closing])
