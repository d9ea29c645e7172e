"""Power series in the amplitudes, with coefficients that are periodic in the phase."""
