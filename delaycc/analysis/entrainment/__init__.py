"""Locking to a periodic force, in the averaged, the reduced and the full equations."""

from delaycc.analysis.entrainment.driver import entrain
from delaycc.analysis.entrainment.result import Entrainment

__all__ = ["Entrainment", "entrain"]
