"""Checks on plain arguments."""

import pytest

import delaycc as dc


@pytest.mark.parametrize("digits", [400, 5000])
def test_a_number_too_large_for_a_float_is_refused(digits):
    with pytest.raises(dc.ArgumentError, match="tol is too large"):
        dc.limit_cycle("gene", tol=10**digits)
    with pytest.raises(dc.ArgumentError, match="must be a whole number"):
        dc.floquet("gene", -(10**digits))
