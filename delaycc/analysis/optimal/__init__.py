"""The best stimulus: periodic waveforms that entrain, and pulses that shift the phase."""
