"""Periodic problems: piecewise polynomials, the operator M(λ), and Newton's method."""
