"""The model, its checks, and what SymPy derives from it."""
