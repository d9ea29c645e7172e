"""The stages from a model to its Floquet modes, and their results."""
