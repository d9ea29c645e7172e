"""Conserved quantities: their forms, how they are found, and their values."""
