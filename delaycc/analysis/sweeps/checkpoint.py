"""The checkpoint of a sweep. docs/how-to/studies.md has its format."""

from __future__ import annotations

import hashlib
import json
import os
from typing import Any

import numpy as np
import sympy as sp

from delaycc import __version__
from delaycc.analysis.sweeps.plan import Plan
from delaycc.analysis.sweeps.points import Record
from delaycc.errors import CheckpointError, FileAccessError, warn
from delaycc.files import path_name, require_writable, write_text
from delaycc.model.events import FLAGS, expressions_of
from delaycc.model.histories.history import as_history
from delaycc.model.model import Model, states_of
from delaycc.model.sharing import nodes_of
from delaycc.model.tables import TableRef
from delaycc.stages.system import System, field_of

FORMAT, VERSION = "delaycc sweep checkpoint", 1
# A history is known by this many samples, back to where this share of a kernel's weight is left.
# Both are part of the format: with other values, no older checkpoint would match its sweep.
_HISTORY_SAMPLES = 33
_HISTORY_TAIL = 1e-3
# The name of the format must come within this many bytes, so that no huge foreign file is read.
_HEAD_BYTES = 4096
_KEPT = "It was left as it is. Give another path, or delete the file to start again."


class Checkpoint:
    """`records` holds what the file had when it was opened, by point."""

    def __init__(self, path: str | os.PathLike[str], plan: Plan) -> None:
        self.name = path_name(path)
        self.records: dict[int, Record] = {}
        self._sweep = _description(plan)
        self._identity = _digest(self._sweep)
        self._encoding = "utf-8"
        # A write that was cut short leaves the last line without its end.
        self._torn = False
        if os.path.exists(self.name) and not os.path.isfile(self.name):
            raise FileAccessError(f"The checkpoint {self.name} is not a file. Name a file.")
        if os.path.exists(self.name) and os.path.getsize(self.name):
            self._read(plan.size)
        else:
            header = {"format": FORMAT, "version": VERSION, "delaycc": __version__}
            write_text(self.name, json.dumps(header | {"sweep": self._sweep}) + "\n")
        if len(self.records) < plan.size:
            require_writable(self.name)

    def append(self, records: list[Record]) -> None:
        """Add a chunk. It is on the disk when this returns."""
        line = json.dumps({"sha256": _digest([self._identity, records]), "points": records})
        if self._torn:
            line = "\n" + line
        data = (line + "\n").encode(self._encoding)
        character_bytes = len("\n".encode(self._encoding))
        try:
            with open(self.name, "ab") as file:
                # In a wide encoding, such a write can also leave part of a character.
                file.write(bytes(-file.tell() % character_bytes) + data)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise FileAccessError(
                f"Cannot add to the checkpoint {self.name}: {error.strerror or error}. What it "
                "already holds is kept, so run the sweep again once it can be written."
            ) from None
        self._torn = False

    def _text(self) -> str:
        try:
            with open(self.name, "rb") as file:
                start = file.read(_HEAD_BYTES)
                self._encoding = _encoding(start)
                if FORMAT not in start.decode(self._encoding, "replace"):
                    raise self._foreign()
                return (start + file.read()).decode(self._encoding, "replace")
        except OSError as error:
            raise FileAccessError(f"Cannot read {self.name}: {error.strerror or error}.") from None

    def _read(self, size: int) -> None:
        text = self._text()
        # Editors and crashes leave byte order marks, zeros and end-of-file marks about the lines.
        lines = [line.strip("\ufeff\0\x1a \t") for line in text.splitlines()]
        (_, first), *rest = ((number, line) for number, line in enumerate(lines, 1) if line)
        self._check_header(_parsed(first))
        self._torn = not text.endswith("\n")
        damaged = []
        for number, line in rest:
            chunk = _parsed(line)
            if chunk.get("sha256") == _digest([self._identity, chunk.get("points")]):
                self.records |= {record["point"]: record for record in chunk["points"]}
            else:
                damaged.append(number)
        if damaged and len(self.records) < size:
            more = f", and so are {len(damaged) - 1} more" if len(damaged) > 1 else ""
            warn(
                f"Line {damaged[0]} of the checkpoint {self.name} is cut short or changed{more}. "
                "Damaged lines stay in the file but are not used; their points are computed again."
            )

    def _check_header(self, header: dict[str, Any]) -> None:
        version, sweep = header.get("version"), header.get("sweep")
        if header.get("format") == FORMAT and isinstance(version, int) and version > VERSION:
            raise CheckpointError(
                f"The checkpoint {self.name} has format version {version}, and this delaycc reads "
                f"up to version {VERSION}. Upgrade it: pip install --upgrade delaycc"
            )
        if header.get("format") != FORMAT or version != VERSION or not isinstance(sweep, dict):
            raise self._foreign()
        other = [key for key, value in self._sweep.items() if sweep.get(key) != value]
        if other:
            raise CheckpointError(
                f"The checkpoint {self.name} belongs to another sweep: it differs in "
                f"{' and '.join(other)}. {_KEPT}"
            )

    def _foreign(self) -> CheckpointError:
        return CheckpointError(
            f"{self.name} is not a checkpoint of a sweep, or its first line is damaged. {_KEPT}"
        )


def _encoding(start: bytes) -> str:
    """The encoding that an editor may have saved the file in, named so that it adds no mark."""
    found = json.detect_encoding(start).removesuffix("-sig")
    order = "-le" if start[0] == 0xFF else "-be"
    return found + order if found in ("utf-16", "utf-32") else found


def _parsed(line: str) -> dict[str, Any]:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def _digest(value: object) -> str:
    """The same for equal JSON values, however they were spaced and their keys ordered."""
    text = json.dumps(value, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _description(plan: Plan) -> dict[str, Any]:
    """Everything that the numbers depend on."""
    model = plan.model
    derived = {s.name: _tree(e) for s, e in model.definitions.items() if s.name not in plan.axes}
    return {
        "states": list(model.state_names),
        "equations": _digest(_equations(model, derived)),
        "history": _digest(_history(plan)),
        "parameters": plan.fixed,
        "grid": [[name, values.tolist()] for name, values in plan.axes.items()],
        "modes": plan.modes,
        "order": plan.order,
        "tol": plan.tol,
    }


def _equations(model: Model, derived: dict[str, str]) -> list[Any]:
    """The equations as text. What a model does not have is left out, as older checkpoints need."""
    thresholds = states_of(model).thresholds
    if not (model.quantities or model.events or thresholds):
        return [[_tree(side) for side in model.rhs], derived]
    groups = [model.rhs, model.quantities.values(), thresholds.values()]
    groups += [expressions_of(event) for event in model.events]
    # Definitions share their parts, so each part is known by a digest and is not written out.
    digests: dict[sp.Basic, str] = {}
    for node in nodes_of(*(expr for group in groups for expr in group)):
        digests[node] = _digest(_node(node, [digests[arg] for arg in node.args]))
    options = [
        [[state.__name__ for state in event.assignments], [getattr(event, f) for f in FLAGS]]
        for event in model.events
    ]
    formulas = [[digests[expr] for expr in group] for group in groups]
    return [formulas, derived, [*model.quantities, *thresholds], options]


def _history(plan: Plan) -> list[str] | None:
    """Expressions stand for themselves. A function or samples are known by their values."""
    given = plan.model.history
    if given is None:
        return None
    if type(given) is tuple:
        return [_tree(expression) for expression in given]
    history = as_history(plan.model, None)
    field = field_of(System(plan.model))
    reach = field.reach(_HISTORY_TAIL)
    if field.varying:
        # How far a varying delay reaches is not known yet, so at least a unit of time is taken.
        reach = history.span if history.span < np.inf else max(reach, 1.0)
    span = min(history.span, reach)
    values = history.function(np.linspace(-span, 0, _HISTORY_SAMPLES))
    return [f"{value:.8g}" for value in values.ravel()]


def _tree(expression: sp.Basic) -> str:
    """An exact text of an expression that, unlike `str`, owes nothing to SymPy's printing."""
    return _node(expression, [_tree(argument) for argument in expression.args])


def _node(expression: sp.Basic, parts: list[str]) -> str:
    """The text of an expression, given that of each of its arguments."""
    if isinstance(expression, TableRef):
        return expression.table.digest
    if not expression.args:
        return repr(float(expression)) if expression.is_Float else repr(str(expression))
    if isinstance(expression, sp.Add | sp.Mul | sp.Max | sp.Min | sp.And | sp.Or):
        parts.sort()
    return f"{expression.func.__name__}({','.join(parts)})"
