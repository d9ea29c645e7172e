"""Periodic orbits on which the right-hand side jumps, or on which events reset the states."""
