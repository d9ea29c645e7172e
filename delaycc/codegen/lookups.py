"""The LLVM functions that read a table. Finding a piece is apart from evaluating it.

Tables with the same edges are often read at the same argument, as the coefficients of reduced
equations are at the phase, and then share one search. `Table.packed` gives their layout.
"""

from __future__ import annotations

NAN = "0x7FF8000000000000"
# A place in a table is the number of a piece and the coordinate in it, from −1 to 1.
PLACE = "{i64, double}"

_TABLE = """
  %where = getelementptr double, ptr %data, i64 %slot
  %offset.f = load double, ptr %where
  %offset = fptosi double %offset.f to i64
  %table = getelementptr double, ptr %data, i64 %offset"""

# Outside a table that is not periodic, the coordinate is NaN.
LOCATE = f"""
define internal {PLACE} @locate(ptr %data, i64 %slot, double %x) noinline {{
start:{_TABLE}
  %pieces.f = load double, ptr %table
  %pieces = fptosi double %pieces.f to i64
  %periodic.p = getelementptr double, ptr %table, i64 2
  %periodic = load double, ptr %periodic.p
  %edges = getelementptr double, ptr %table, i64 3
  %first = load double, ptr %edges
  %last.p = getelementptr double, ptr %edges, i64 %pieces
  %last = load double, ptr %last.p
  %span = fsub double %last, %first
  %from = fsub double %x, %first
  %turns = fdiv double %from, %span
  %whole = call double @llvm.floor.f64(double %turns)
  %wraps = fmul double %whole, %periodic
  %shift = fmul double %wraps, %span
  %y = fsub double %x, %shift
  br label %search
search:
  %low = phi i64 [0, %start], [%low.next, %search]
  %high = phi i64 [%pieces, %start], [%high.next, %search]
  %both = add i64 %low, %high
  %middle = lshr i64 %both, 1
  %edge.p = getelementptr double, ptr %edges, i64 %middle
  %edge = load double, ptr %edge.p
  %right = fcmp oge double %y, %edge
  %low.next = select i1 %right, i64 %middle, i64 %low
  %high.next = select i1 %right, i64 %high, i64 %middle
  %gap = sub i64 %high.next, %low.next
  %again = icmp sgt i64 %gap, 1
  br i1 %again, label %search, label %found
found:
  %a.p = getelementptr double, ptr %edges, i64 %low.next
  %b.p = getelementptr double, ptr %a.p, i64 1
  %a = load double, ptr %a.p
  %b = load double, ptr %b.p
  %ya = fsub double %y, %a
  %yb = fsub double %y, %b
  %twice = fadd double %ya, %yb
  %width = fsub double %b, %a
  %local = fdiv double %twice, %width
  %square = fmul double %local, %local
  %near = fcmp ole double %square, 1.0001220703125
  %repeats = fcmp one double %periodic, 0.0
  %inside = or i1 %near, %repeats
  %coordinate = select i1 %inside, double %local, double {NAN}
  %half = insertvalue {PLACE} undef, i64 %low.next, 0
  %place = insertvalue {PLACE} %half, double %coordinate, 1
  ret {PLACE} %place
}}
"""


def polynomial(terms: int) -> str:
    """@polynomial<terms>, which evaluates a table with so many terms in each piece at a place.

    It takes Estrin's scheme, whose products can run side by side.
    """
    lines = [
        f"define internal double @polynomial{terms}(ptr %data, i64 %slot, {PLACE} %place)",
        f"noinline {{{_TABLE}",
        f"%piece = extractvalue {PLACE} %place, 0\n%x0 = extractvalue {PLACE} %place, 1",
        "%pieces.f = load double, ptr %table\n%pieces = fptosi double %pieces.f to i64",
        f"%before = mul i64 %piece, {terms}\n%first = add i64 %pieces, %before",
        "%row = getelementptr double, ptr %table, i64 %first",
    ]
    for k in range(terms):
        # Three numbers and the last edge come before the terms, beside an edge for each piece.
        lines.append(f"%c{k}.p = getelementptr double, ptr %row, i64 {4 + k}")
        lines.append(f"%c{k} = load double, ptr %c{k}.p")
    # A constant is given a slope of 0, so that it too is NaN where the coordinate is.
    sums = [f"%c{k}" for k in range(terms)] if terms > 1 else ["%c0", "0.0"]
    level = 0
    while len(sums) > 1:
        pairs = [f"%s{level}.{k}" for k in range(len(sums) // 2)]
        for name, low, high in zip(pairs, sums[::2], sums[1::2], strict=False):
            lines.append(f"{name}.m = fmul contract double {high}, %x{level}")
            lines.append(f"{name} = fadd contract double {name}.m, {low}")
        sums = pairs + sums[2 * len(pairs) :]
        lines.append(f"%x{level + 1} = fmul double %x{level}, %x{level}")
        level += 1
    return "\n".join([*lines, f"ret double {sums[0]}", "}"])
