"""Draw the panels of plots.md and the harmonics of report.md."""

from pathlib import Path

import delaycc as dc

IMAGES = Path(__file__).resolve().parents[1] / "images"

if __name__ == "__main__":
    ax = dc.plot.response("her1")
    ax.set_title("her1")
    ax.figure.savefig(IMAGES / "panels.png", dpi=90)
    dc.plot.harmonics("circadian").figure.savefig(IMAGES / "harmonics.png", dpi=90)
