"""Branches of solutions along a parameter, and the bifurcations on them."""
