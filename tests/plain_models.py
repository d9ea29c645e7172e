"""The bundled models that have fixed delays, and no angle, symmetry or conserved quantity."""

PLAIN_MODELS = [
    "circadian",
    "corticothalamic",
    "cubic",
    "cubic_window",
    "gene",
    "her1",
    "hutchinson",
    "mackey_glass",
    "stuart_landau_feedback",
    "wilson_cowan",
]
