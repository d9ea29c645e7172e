"""`delaycc simulate --method`."""

import pytest

import delaycc as dc
from delaycc.cli import main


@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_the_method_is_the_one_asked_for(method, capsys):
    main(["simulate", "gene", "--until", "3", "--step", "3", "--rtol", "1e-4", "--method", method])
    last = float(capsys.readouterr().out.split()[-1].split(",")[1])
    assert last == dc.simulate("gene", [0, 3], rtol=1e-4, method=method).x[-1, 0]
