"""Initial value problems: the steppers, the stored past, and its discontinuities."""
