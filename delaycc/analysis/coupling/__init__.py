"""Copies of one oscillator that act on each other: pairs and networks.

The public results are in `result`. They hand every question to a `Level` (`level`), which is the
averaged equations (`averaged`), the reduced ones or the delay equation (`orbit_levels`).
"""

from delaycc.analysis.coupling.result import Coupling, couple
from delaycc.analysis.coupling.terms import other

__all__ = ["Coupling", "couple", "other"]
