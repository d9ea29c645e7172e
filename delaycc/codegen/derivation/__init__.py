"""The one derivation. Native code and the printed formulas both come from it.

`derivatives` has the linear terms, and `series` the nonlinear ones, both as rules on the tape.
`symbolic` raises their results to SymPy, and `printed` arranges those as the theory writes them,
from `linear_terms`, `nonlinear_terms` and the `jumps` at events.
"""
