"""Copies of one oscillator that act on each other: pairs and networks."""

from delaycc.analysis.coupling.result import Coupling, couple
from delaycc.analysis.coupling.terms import other

__all__ = ["Coupling", "couple", "other"]
