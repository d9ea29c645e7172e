"""The parts of a model's Python file, in order: notes, names, tables, and the call of `Model`."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import sympy as sp

from delaycc.errors import ModelError
from delaycc.model.events import Event, expressions_of
from delaycc.model.histories.sources import Samples
from delaycc.model.readers.draft import Draft
from delaycc.model.readers.expansion import require_expandable
from delaycc.model.sharing import nodes_of
from delaycc.model.symbols import t
from delaycc.output.model_source.expressions import Source, identifiers
from delaycc.output.plain import wrapped
from delaycc.output.storage.expressions import assumptions

_WIDTH = 100
_ROW = " " * 8


def model_source(draft: Draft, name: str | None, origin: str) -> str:
    """Python that makes the draft's model, with this name. `origin` is the file it came from."""
    expressions = _expressions(draft)
    require_expandable({}, expressions)
    symbols = {key: sp.Symbol(key) for key in draft.parameters}
    symbols |= {node.name: node for node in nodes_of(*expressions) if node.is_Symbol and node != t}
    source = Source(identifiers([*draft.equations, *draft.definitions, *symbols]))
    call = list(_call(draft, name, source))
    imports = {"import sympy as sp", "import delaycc as dc", "from delaycc import t"}
    blocks = [
        # Python looks for an encoding in the first two lines, so they hold no text of the user's.
        ["# Written by delaycc convert.", "#", *_comment(f"The source is {origin}.")]
        + [line for note in draft.notes for line in ("#", *_comment(note))],
        *_import_blocks(imports | source.imports),
        ["# The states.", *_functions(list(draft.equations), source)],
    ]
    if draft.definitions:
        title = "# The definitions: quantities that follow from their formulas."
        blocks.append([title, *_functions(list(draft.definitions), source)])
    if symbols:
        blocks.append(["# The parameters.", *_symbols(symbols, source)])
    for variable, table in source.tables.values():
        arrays = f"np.array({table.edges.tolist()}), np.array({table.coefficients.tolist()})"
        made = f"{variable} = Table({arrays}, periodic={table.periodic}, rough={table.rough})"
        note = "# Sampled data: the edges of the pieces, and the polynomial on each."
        blocks.append([note, wrapped(made, _WIDTH, "")])
    return "\n\n".join("\n".join(block) for block in (*blocks, call)) + "\n"


def _expressions(draft: Draft) -> list[sp.Basic]:
    history = draft.history if isinstance(draft.history, Mapping) else {}
    tables = (draft.equations, draft.definitions, draft.parameters, history)
    found = [entry for table in tables for entry in table.values() if isinstance(entry, sp.Basic)]
    return found + [expr for event in draft.events for expr in expressions_of(event)]


def _import_blocks(imports: set[str]) -> list[list[str]]:
    lines = sorted(imports, key=lambda line: (line.startswith("from"), line))
    ours = [line for line in lines if "delaycc" in line]
    return [[line for line in lines if line not in ours], ours]


def _comment(text: str, indent: str = "") -> list[str]:
    """Any text as lines of comment. Characters that are not printed become spaces."""
    plain = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return [f"{indent}# {line}" for line in textwrap.wrap(plain, _WIDTH - len(indent) - 2)]


def _literal(text: str) -> str:
    """A string literal, in double quotes where that is simple."""
    quoted = repr(text)
    return quoted if "'" in text or '"' in text else f'"{quoted[1:-1]}"'


def _functions(names: list[str], source: Source) -> Iterator[str]:
    simple = [name for name in names if re.fullmatch(r"\w+", name)]
    yield from _declarations(simple, "dc.states", source)
    for name in names:
        if not re.fullmatch(r"\w+", name):
            yield f"{source.names[name]} = sp.Function({_literal(name)})"


def _symbols(symbols: Mapping[str, sp.Symbol], source: Source) -> Iterator[str]:
    simple = {n: None for n, s in symbols.items() if re.fullmatch(r"\w+", n) and not assumptions(s)}
    yield from _declarations(list(simple), "sp.symbols", source)
    for name, symbol in symbols.items():
        if name not in simple:
            facts = "".join(f", {fact}={value}" for fact, value in assumptions(symbol).items())
            yield f"{source.names[name]} = sp.Symbol({_literal(name)}{facts})"


def _declarations(names: list[str], maker: str, source: Source) -> Iterator[str]:
    """Lines such as x, y = dc.states("x y"), with as many names in each as fit."""

    def line(group: list[str]) -> str:
        variables = ", ".join(source.names[name] for name in group)
        return f"{variables} = {maker}({_literal(' '.join(group))})"

    group: list[str] = []
    for name in names:
        if group and len(line([*group, name])) > _WIDTH:
            yield line(group)
            group = []
        group.append(name)
    if group:
        yield line(group)


def _call(draft: Draft, name: str | None, source: Source) -> Iterator[str]:
    yield "model = dc.Model("
    yield "    # The time derivative of each state."
    yield from _mapping("", draft.equations, source, draft.labels)
    if draft.definitions:
        yield from _mapping("definitions=", draft.definitions, source, draft.labels)
    if draft.parameters:
        yield from _mapping("parameters=", draft.parameters, source, draft.labels)
    if draft.history is not None:
        yield "    # The states for t <= 0."
    if isinstance(draft.history, Mapping):
        given = {key: entry for key, entry in draft.history.items() if entry is not None}
        yield from _mapping("history=", given, source, {})
    elif draft.history is not None:
        yield wrapped(f"history={_entry(draft.history, source)},", _WIDTH, "    ")
    if draft.events:
        yield "    events=["
        yield from (wrapped(f"{_event(event, source)},", _WIDTH, _ROW) for event in draft.events)
        yield "    ],"
    for keyword, text in (("name", name), ("description", draft.description)):
        if text:
            yield f"    {keyword}={_literal(text)},"
    yield ")"


def _mapping(
    start: str, entries: Mapping[str, Any], source: Source, labels: Mapping[str, str]
) -> Iterator[str]:
    yield f"    {start}{{"
    for name, entry in entries.items():
        row = wrapped(f"{source.names[name]}: {_entry(entry, source)},", _WIDTH, _ROW)
        comment = _comment(labels.get(name, ""), _ROW)
        beside = f"{row}  {comment[0].lstrip()}" if len(comment) == 1 else ""
        yield from [beside] if 0 < len(beside) <= _WIDTH else [*comment, row]
    yield "    },"


def _entry(entry: object, source: Source) -> str:
    if isinstance(entry, Samples):
        values = entry.values[:, 0] if entry.values.shape[1] == 1 else entry.values
        return f"({entry.times.tolist()}, {np.asarray(values).tolist()})"
    if not isinstance(entry, sp.Basic | int | float):
        raise ModelError(
            "The model's history is a Python function or a result, which has no formula to write. "
            "Give it as expressions in t, or as samples (times, values)."
        )
    return source(entry)


def _event(event: Event, source: Source) -> str:
    values = (f"{source.names[str(key)]}: {source(v)}" for key, v in event.assignments.items())
    parts = [source(event.condition), f"{{{', '.join(values)}}}"]
    for option in fields(event):
        value = getattr(event, option.name)
        if option.kw_only and value != option.default:
            parts.append(f"{option.name}={value if isinstance(value, bool) else source(value)}")
    return f"dc.Event({', '.join(parts)})"
