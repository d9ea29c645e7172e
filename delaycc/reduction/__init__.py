"""The reduced equations, in either frame."""
