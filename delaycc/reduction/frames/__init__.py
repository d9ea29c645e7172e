"""The two frames of coordinates about a cycle, and the amplitudes for which each holds."""
