"""Equilibria: their characteristic roots, their branches and their bifurcations."""
