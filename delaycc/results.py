"""The base of every result: a frozen record that shows itself briefly and can be pickled.

A result is data. The routines that fill it take what they need, and never the result that calls
them. No other module reads its private fields: where the package needs the numbers behind a
result, the result's own module has a function that hands them out.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NoReturn, dataclass_transform

import numpy as np

from delaycc.engine.arrays import cached
from delaycc.printing.tables import attribute_table, number


@dataclass_transform(frozen_default=True, eq_default=False)
class Result:
    """A subclass lists its fields as a dataclass does, and becomes a frozen one.

    Arrays in the fields are made read-only. A `cached` property is left out of a pickle. A class
    whose constructor is public defines `__init__` itself, and passes its fields to `_set`.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        cls.__setattr__ = cls.__delattr__ = _refuse_change  # type: ignore[assignment, method-assign]

    def __post_init__(self) -> None:
        self._set(**vars(self))

    def _set(self, **fields: object) -> None:
        for name, value in fields.items():
            if isinstance(value, np.ndarray) and value.flags.writeable:
                value = value.view()  # The array that the caller holds stays writable.
                value.flags.writeable = False
            vars(self)[name] = value

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached)
        }

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self._set(**fields)

    def _summary(self) -> str:
        """What the repr says after the name of the class."""
        return ", ".join(
            f"{name} {number(value) if isinstance(value, float | complex) else value}"
            for name, value in vars(self).items()
            if not name.startswith("_") and isinstance(value, str | int | float | complex)
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._summary()}>"

    def _repr_html_(self) -> str | None:
        """A table for notebooks, unless the result shows as mathematics."""
        return None if hasattr(self, "_repr_latex_") else attribute_table(self)


def _refuse_change(result: Result, *_: object) -> NoReturn:
    raise AttributeError(f"A {type(result).__name__} cannot be changed. Compute a new one.")
