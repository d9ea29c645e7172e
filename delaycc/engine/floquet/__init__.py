"""Floquet theory: the monodromy operator, modes, adjoints and the bilinear form."""
