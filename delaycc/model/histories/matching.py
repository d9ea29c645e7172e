"""Which state of a result stands for which state of a model."""

from collections.abc import Sequence

from delaycc.errors import warn
from delaycc.printing.names import listing


def matching_columns(given: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """For each wanted state, its column among those given. None if they do not match.

    States go by name. If the names differ but their number agrees, they go by position.
    """
    positions = {name: column for column, name in enumerate(given)}
    if all(name in positions for name in wanted):
        return [positions[name] for name in wanted]
    return list(range(len(given))) if len(given) == len(wanted) else None


def checked_columns(given: Sequence[str], wanted: Sequence[str], what: str) -> list[int] | None:
    """`matching_columns`, with a warning if they go by position. `what` is such as "The guess"."""
    if len(given) == len(wanted) and set(given) != set(wanted):
        warn(
            f"{what} has the states {listing(given)}, but the model has {listing(wanted)}. They "
            "are matched by position, in those orders. To match them by name, use the same names."
        )
    return matching_columns(given, wanted)
