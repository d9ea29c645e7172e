"""What the names of an .ode file stand for in the model."""

import sympy as sp

from delaycc.errors import ModelError
from delaycc.model.readers.sbml.operators import number, rounded
from delaycc.model.readers.xpp.statements import Declared, Kind, Listing
from delaycc.printing.names import suggestion

CONSTANTS: tuple[Kind, ...] = ("par", "number", "derived")


class Names:
    """The names of a file, and the values of its parameters.

    A parameter that an event sets is `switched`, and so is one that is derived from it. A parameter
    is `frozen` once it has been used to count terms, since the equations could not follow it.
    """

    def __init__(self, listing: Listing) -> None:
        self._declared = listing.names
        self._taken = {*listing.names, *(entry.name.lower() for entry in listing.outputs)}
        self.values: dict[str, sp.Expr] = {
            entry.name: number(entry.value) for entry in listing.of_kind("par", "number")
        }
        self._numbers = dict(self.values)
        self.frozen: dict[sp.Symbol, sp.Expr] = {}
        self.switched: set[str] = set()
        # XPPAUT keeps the fixed quantities after the states, and the parameters apart from both.
        variables = listing.of_kind("state", "volterra") + listing.of_kind("fixed")
        self._places = {
            entry.name: (row, place)
            for row in (variables, listing.of_kind(*CONSTANTS))
            for place, entry in enumerate(row)
        }

    def __getitem__(self, key: str) -> Declared:
        if key in self._declared:
            return self._declared[key]
        if key in self._taken:
            raise ModelError(f"{key} is only an output (aux). To use it, declare it without aux.")
        spellings = [entry.name for entry in self._declared.values()]
        raise ModelError(f"{key[:40]} is not declared. {suggestion(key[:40], spellings)}")

    def fresh(self, wanted: str) -> str:
        """A name like this one that nothing has yet."""
        while wanted.lower() in self._taken:
            wanted += "_"
        self._taken.add(wanted.lower())
        return wanted

    def meaning(self, entry: Declared, time: sp.Expr) -> sp.Expr:
        """A quantity at a time."""
        if entry.kind in ("function", "table"):
            raise ModelError(f"{entry.name} is a {entry.kind}. Give it its arguments.")
        if entry.kind in CONSTANTS and entry.name not in self.switched:
            return sp.Symbol(entry.name)
        return sp.Function(entry.name)(time)

    def shifted(self, entry: Declared, offset: int) -> Declared:
        """The quantity that is declared so many places after another."""
        row, place = self._places.get(entry.name, ([], 0))
        if not 0 <= place + offset < len(row):
            raise ModelError(
                f"Nothing is declared {offset} places after {entry.name}, to shift to."
            )
        return row[place + offset]

    def at_values(self, expr: sp.Expr, freeze: bool = False) -> sp.Expr:
        """The expression with the file's values for its parameters."""
        values = {s: self._numbers[s.name] for s in expr.free_symbols if s.name in self._numbers}
        for symbol in values if freeze else ():
            if symbol not in self.frozen:
                self.frozen[symbol] = self.at_values(self.values[symbol.name], freeze)
        return rounded(expr.xreplace(values))

    def derive(self, name: str, formula: sp.Expr) -> None:
        """Add a parameter that follows those that are known already."""
        self.values[name] = formula
        self._numbers[name] = self.at_values(formula)

    def whole(self, expr: sp.Expr, what: str) -> int:
        """A count or an offset, rounded towards 0 as in XPPAUT."""
        value = self.at_values(expr, freeze=True)
        if not (value.is_number and value.is_finite):
            raise ModelError(f"{what} that varies is not supported. Make it a constant.")
        return int(value)
