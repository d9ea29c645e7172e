"""Oscillators that act on each other: pairs, equal or not, and networks.

The public results are in `result`, `unequal`, `unequal_pair` and `network`. Through `levels` they
hand every question to a `Level` (`level`): the averaged equations (`averaged`, or `pair_series`
beyond the first order), the reduced ones or the delay equation (`orbit_levels`). `checking` holds a
pair's answers against the last of these. Every pair is a `Pairing` of what each unit receives, and
copies are the case in which an exchange of the units saves half the search.
"""

from delaycc.analysis.coupling.result import Coupling, couple
from delaycc.analysis.coupling.terms import other

__all__ = ["Coupling", "couple", "other"]
