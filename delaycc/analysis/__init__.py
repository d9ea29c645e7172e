"""Entrainment, coupling, noise and parameter studies."""
