"""Locking to a periodic force, in the averaged, the reduced and the full equations."""

from delaycc.analysis.entrainment.result import Entrainment, entrain

__all__ = ["Entrainment", "entrain"]
