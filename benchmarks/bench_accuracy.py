"""The largest differences from the independent Fourier solver's values, at default settings."""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from timing import show

import delaycc as dc

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from oscillators import REFERENCE, gram_matrix, quietly, reference_cycle, relative_error

TARGETS = {
    "period": 1e-9, "multipliers": 1e-8, "cycle": 1e-7, "phase response": 1e-7, "q1 and q1*": 1e-6,
    "coefficients a0 to b3": 1e-6, "biorthogonality": 1e-8,
}  # fmt: skip


def measure():
    errors = defaultdict(list)
    for name, case in REFERENCE["fourier"].items():
        cycle = reference_cycle(name)
        phi, spectrum = np.arange(8) * cycle.period / 8, dc.floquet(cycle, len(case["exponents"]))
        multipliers = np.exp(np.array(case["exponents"]) @ [1, 1j] * case["period"])
        errors["period"].append(abs(cycle.period / case["period"] - 1))
        errors["multipliers"].append(np.abs(spectrum.multipliers - multipliers).max())
        errors["cycle"].append(relative_error(cycle(phi), case["cycle"]))
        errors["phase response"].append(
            relative_error(spectrum[0].adjoint(phi), case["phase_response"])
        )
        if "Integral" not in str(case["equations"]):
            errors["biorthogonality"] += [
                np.abs(gram_matrix(spectrum, p) - np.eye(len(spectrum))).max() for p in phi
            ]
        if "q1" in case:
            errors["q1 and q1*"].append(relative_error(spectrum[1].eigenfunction(phi), case["q1"]))
            errors["q1 and q1*"].append(
                relative_error(spectrum[1].adjoint(phi), case["amplitude_response"])
            )
            ours = quietly(dc.reduce, cycle).coefficients
            errors["coefficients a0 to b3"] += [
                abs(ours[k] / v - 1) for k, v in case["coefficients"].items() if v
            ]
    return [
        (f"twelve models: {what}", max(errors[what]), target, "")
        for what, target in TARGETS.items()
    ]


if __name__ == "__main__":
    show(measure())
