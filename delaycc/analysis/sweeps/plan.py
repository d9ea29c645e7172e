"""What a sweep is to compute, and how its grid is cut into chunks."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.errors import ArgumentError
from delaycc.model.arguments import ParameterValues
from delaycc.model.model import Model
from delaycc.stages.arguments import real_array

# A long chunk has few cold starts. Short ones share out evenly, and a kill loses little.
_SHORTEST_CHUNK = 4
_LONGEST_CHUNK = 32
_FEWEST_CHUNKS = 32


# These are the values of the swept parameters at some points, in the order of their path.
Points = dict[int, dict[str, float]]


@dataclass(frozen=True, eq=False)
class Task:
    """What is to be done at every point. It goes with each chunk, so it holds none of the grid."""

    model: Model
    modes: int | None
    order: int
    tol: float


@dataclass(frozen=True, eq=False)
class Plan:
    """`axes` holds the values of each swept parameter, by its name in the model."""

    model: Model
    axes: dict[str, Array]
    modes: int | None
    order: int
    tol: float

    @property
    def task(self) -> Task:
        return Task(self.model, self.modes, self.order, self.tol)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(values.size for values in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def fixed(self) -> dict[str, float]:
        """The independent parameters that are not swept."""
        return {
            symbol.name: value
            for symbol, value in self.model.parameters.items()
            if symbol.name not in self.axes and symbol not in self.model.definitions
        }

    def values(self, point: int) -> dict[str, float]:
        """The swept parameters at a point, which is an index into the flattened grid."""
        places = np.unravel_index(point, self.shape)
        return {name: float(v[i]) for (name, v), i in zip(self.axes.items(), places, strict=True)}

    def points(self, chunk: list[int]) -> Points:
        return {point: self.values(point) for point in chunk}

    def chunks(self) -> list[list[int]]:
        """Stretches of a path that winds through the grid from each point to a neighbour.

        They depend on the grid alone, so the results do not depend on who computes them.
        """
        path = np.zeros(1, dtype=np.int64)
        for values in self.axes.values():
            rows = path[:, None] * values.size + np.argsort(values, kind="stable")
            rows[1::2] = rows[1::2, ::-1]
            path = rows.ravel()
        length = min(max(self.size // _FEWEST_CHUNKS, _SHORTEST_CHUNK), _LONGEST_CHUNK)
        return [part.tolist() for part in np.array_split(path, max(1, self.size // length))]


def grid_axes(model: Model, grid: ParameterValues) -> dict[str, Array]:
    """A user's mapping from parameters to their values, checked."""
    if not isinstance(grid, Mapping) or not grid:
        raise ArgumentError(
            'The grid must map parameters to their values, as in {"tau": np.linspace(1, 2, 11)}, '
            f"but is {reprlib.repr(grid)}."
        )
    axes: dict[str, Array] = {}
    for key, given in grid.items():
        name = model.parameter(key).name
        if name in axes:
            raise ArgumentError(f"The grid gives {name} twice. Give it one list of values.")
        if isinstance(given, range):
            require_points(len(given))
        values = np.array(real_array(given, f"The values of {name}"), ndmin=1)
        if values.ndim != 1 or not values.size:
            raise ArgumentError(
                f"The values of {name} must be one list of numbers, but have the shape "
                f"{values.shape}. The sweep itself forms every combination."
            )
        axes[name] = values
    require_points(math.prod(values.size for values in axes.values()))
    return axes


def require_points(count: int) -> None:
    limits.require(count, limits.SWEEP_POINTS, "points in a sweep", "Use a coarser grid.")
