"""Draw the README's picture."""

from pathlib import Path

import matplotlib.pyplot as plt
import sympy as sp

import delaycc as dc

if __name__ == "__main__":
    reduction = dc.reduce("gene", frame="isostable", order=8)
    forced = dc.entrain(reduction, {"x": sp.sin(dc.theta)})
    figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
    dc.plot.cycle(reduction, ax=axes[0]).set_title("limit cycle")
    dc.plot.response(reduction, ax=axes[1]).set_title("phase response")
    for level, style in (
        ("dde", {"color": "0.75", "linewidth": 4, "label": "delay equation"}),
        ("reduced", {"color": "C0", "label": "two ODEs"}),
    ):
        dc.plot.branches(
            forced.branches(0.4, (0.9905, 0.992), level), "maximum", ax=axes[2], **style
        )
    axes[2].set(title="locked states", xticks=[0.9905, 0.991, 0.9915, 0.992])
    axes[2].legend(loc="center right", fontsize="small", handlelength=1.2)
    figure.savefig(Path(__file__).resolve().parents[1] / "images" / "overview.png", dpi=100)
