"""The error of a reduction, measured: the full and the reduced equations under one input."""

from delaycc.analysis.validation.driver import validate
from delaycc.analysis.validation.result import Level, Validation

__all__ = ["Level", "Validation", "validate"]
