"""Telling an argument's default from the same value given on purpose."""

from __future__ import annotations


class Default(str):
    """The default of `level`. It equals the level's name, but says that the user chose none.

    Only then may an answer that fails its check be replaced by that of the full equation.
    """

    __slots__ = ()
