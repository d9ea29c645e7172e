"""The page on the paper states what the code computes, and its figures can be drawn."""

import re
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import sympy as sp
from PIL import Image

import delaycc as dc

DOCS = Path(__file__).parents[2] / "docs"


def computed(name):
    entrainment = dc.entrain(name, {"x": sp.sin(dc.theta)})
    reduction = entrainment.reduction
    phi = np.arange(32) * reduction.period / 32
    formula = sp.lambdify(sp.symbols(reduction.variables), reduction.phase_formula(1e-9))
    terms = np.fft.rfft(formula(phi, 1) - phi) / 16
    return {
        **entrainment.coefficients,
        "T": reduction.period,
        "lambda1": reduction.spectrum.exponents[1].real,
        "mean": terms[0].real / 2,
        **{f"size{k}": abs(terms[k]) for k in (2, 4)},
        **{f"angle{k}": np.angle(1j * terms[k]) % (2 * np.pi) for k in (2, 4)},
        "dR/dG0": entrainment.locked_states(1e-6, 1)[-1].sensitivity().strength,
        "dR/dr": entrainment.locked_states(0.1, 1)[-1].sensitivity().ratio,
    }


@pytest.mark.parametrize("name", ["cubic", "gene"])
def test_the_table_is_right_to_its_last_digit(name):
    page = (DOCS / "tutorial/paper.md").read_text(encoding="utf-8").replace("−", "-")
    rows, values = re.findall(rf"\| {name} \| `(.+?)` \| \S+ \| (\S+) \|", page), computed(name)
    assert len(rows) >= 12
    for quantity, text in rows:
        digit = 10.0 ** -len(text.partition(".")[2])
        assert float(text) == pytest.approx(values[quantity], abs=0.51 * digit), quantity


def test_a_figure_and_the_video_are_drawn(tmp_path):
    matplotlib.use("agg")
    script = runpy.run_path(str(DOCS / "figures/paper_figures.py"))
    figure = script["figure_1"](dc.reduce("cubic"))
    script["plt"].close(figure)
    assert "-0.029044" in figure.axes[2].get_title()
    script["video"](dc.reduce("gene"), tmp_path / "video.gif", frames=2)
    with Image.open(tmp_path / "video.gif") as video:
        assert video.n_frames == 2
