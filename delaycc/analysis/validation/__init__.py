"""The error of a reduction, measured: the full and the reduced equations under one input."""

from delaycc.analysis.validation.driver import validate
from delaycc.analysis.validation.result import Validation, ValidationLevel

__all__ = ["Validation", "ValidationLevel", "validate"]
