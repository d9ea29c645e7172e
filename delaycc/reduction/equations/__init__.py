"""The reduced equations in SymPy, as native code, and as files for other programs."""
