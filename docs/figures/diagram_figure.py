"""Draw the picture of the guide to bifurcation diagrams."""

from pathlib import Path

import delaycc as dc

if __name__ == "__main__":
    diagram = dc.bifurcation_diagram("mackey_glass", {"tau": (0.3, 1.6)})
    picture = Path(__file__).resolve().parents[1] / "images" / "bifurcations.png"
    dc.plot.diagram(diagram).figure.savefig(picture, dpi=90)
