"""Cycles and reductions over a grid of parameters."""

from delaycc.analysis.sweeps.driver import sweep

__all__ = ["sweep"]
