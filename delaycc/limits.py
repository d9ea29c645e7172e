"""The stated limits. Each is well above real use, and is checked before the memory is taken."""

from delaycc.errors import LimitError

STATES = 100_000
DELAYED_TERMS = 1_000_000
DEPTH = 200
STIMULUS_PERIODS = 100
ORDER = 40
STRENGTH_ORDER = 20
SERIES_TERMS = 2_000
EXPONENTS = 500
GRID_POINTS = 200_000
MATRIX_ENTRIES = 50_000_000
SWEEP_POINTS = 1_000_000
STEPS = 200_000_000
STORED_NUMBERS = 500_000_000
# These are for the files that are data: SBML, Antimony and XPPAUT. Terms are counted with every
# function and definition written out, and FILE_BYTES holds with every submodel written out too.
FILE_BYTES = 50_000_000
FILE_TERMS = 2_000_000
FORMULA_TERMS = 100_000
CONDITION_CASES = 256
XML_DEPTH = 1_000
MATH_ELEMENTS = 20_000
NAMED_FILES = 100
SUBMODELS = 1_000
STATEMENTS = 20_000
LIBRARY_SECONDS = 60
# A message does not write out a larger count, which may not even fit a double.
_MOST_SHOWN = 1e18


def require(count: float, limit: int, what: str, advice: str) -> None:
    """Refuse `count` things of kind `what` if that is more than `limit`."""
    if count > limit:
        needed = f"{count:,.0f}" if count <= _MOST_SHOWN else f"more than {_MOST_SHOWN:.0e}"
        raise LimitError(f"This needs {needed} {what}, and the limit is {limit:,}. {advice}")
