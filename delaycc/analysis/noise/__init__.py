"""One oscillator under white noise: how well it keeps time."""

from delaycc.analysis.noise.result import Noise, noise, phase_diffusion

__all__ = ["Noise", "noise", "phase_diffusion"]
