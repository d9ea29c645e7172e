"""The command that writes phase response curves."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose

import delaycc as dc
from delaycc.cli import main


def test_the_infinitesimal_curve(tmp_path):
    table, picture = tmp_path / "gene.csv", tmp_path / "gene.png"
    assert main(["prc", "gene", "--points", "5", "-o", str(table), "--plot", str(picture)]) == 0
    rows = np.loadtxt(table, delimiter=",", skiprows=1)
    response = dc.phase_response("gene")
    assert_allclose(rows[:, 0], np.arange(5) * response.cycle.period / 5)
    assert_allclose(rows[:, 1:], response(rows[:, 0]))
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_finite_curve(capsys):
    assert main(["prc", "circadian", "--stimulus", "M=0.5*DiracDelta(t)", "--phases", "6"]) == 0
    printed = capsys.readouterr()
    (row,) = csv.DictReader(printed.out.splitlines())
    assert_allclose([float(row["shift"]), float(row["new_phase"])], [-2.198382, 3.801618], 1e-6)
    assert "resetting of type" in printed.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--points 0", "at least 1"), ("--level dde", "Add --stimulus"), ("--plot a.txt", ".png")],
)
def test_bad_flags(flags, message, capsys):
    assert main(["prc", "gene", *flags.split()]) == 1
    assert message in capsys.readouterr().err
