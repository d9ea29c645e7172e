"""The ways in which a field reads its past: one module for each kind, behind one protocol."""
