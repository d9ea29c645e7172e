"""Numbers only: no SymPy and no model. See `field` for the seam."""
