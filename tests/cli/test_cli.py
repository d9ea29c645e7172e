"""The command line, but for the entrain and sweep commands."""

import csv
import io
import json
import logging
import math
import os
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import delaycc as dc
from delaycc import t
from delaycc.cli import COMMANDS, common, main
from delaycc.cli.terminal import plain_messages
from delaycc.files import write_text
from delaycc.output import plain

# The gene model, from an independent Fourier collocation and DDE-BIFTOOL.
GENE_PERIOD, GENE_EXPONENT = 2.458953411, -0.025391023
HEAD = "import sympy as sp\nfrom delaycc import Model, t\n"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    return command


def process(line, **options):
    command = [sys.executable, "-m", "delaycc", *shlex.split(line)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_help_is_light_and_has_examples():
    code = "import sys, delaycc.cli as c; c.main([]); print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"numpy", "sympy", "numba", "scipy", "matplotlib"} & set(done.stderr.split())
    assert all(name in done.stdout for name in (*COMMANDS, "delaycc reduce gene"))


@pytest.mark.parametrize("command", [*COMMANDS, "--version"])
def test_help_of_each_command(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    expected = f"  delaycc {command}" if command in COMMANDS else f"delaycc {dc.__version__}"
    assert expected in capsys.readouterr().out


def test_the_summary(run):
    text = run("reduce gene").out
    for part in (
        str(GENE_PERIOD),
        str(GENE_EXPONENT),
        "26.36 times",
        "dphi/dt = 1 +",
        "Truncation",
    ):
        assert part in text
    assert max(map(len, text.splitlines())) <= 100
    assert "more lines" not in text
    assert "more lines" in run("reduce circadian --tol 0").out
    assert "dR/dt" not in run("reduce gene --modes 0").out


def test_json(run):
    data = strict_json(run("reduce gene --format json").out)
    assert data["period"] == pytest.approx(GENE_PERIOD, rel=1e-9)
    assert_allclose(data["exponents"][:2], [[0, 0], [GENE_EXPONENT, 0]], atol=1e-9)
    assert data["coefficients"] == dict(dc.reduce("gene").coefficients)
    assert data["amplitude_range"][1] is None


def test_options_reach_the_reduction(run):
    line = "reduce cubic --set epsilon=1/10 --set tau=pi/2 --frame isostable --order auto"
    data = strict_json(run(f"{line} --format json --save r.dcc --report r.html").out)
    assert data["parameters"] == {"epsilon": 0.1, "tau": math.pi / 2}
    assert data["period"] == pytest.approx(2 * math.pi, rel=1e-10)
    assert dc.load("r.dcc").order == data["order"] > 3
    assert "isostable" in Path("r.html").read_text("utf-8")


def test_the_sympy_format_runs_and_is_the_reduction(run):
    run("reduce gene --format sympy --forcing 'x=sin(t)/3' --tol 1e-5 -o pasted.py")
    pasted = runpy.run_path("pasted.py")["equations"]
    own = dc.reduce("gene").equations({"x": sp.sin(t) / 3}, tol=1e-5)
    point = dict(zip(own.variables, (0.7, 0.4), strict=True))
    values = [[float(e.rhs.subs(point).subs(t, 1)) for e in both] for both in (pasted, own)]
    assert [e.lhs for e in pasted] == [e.lhs for e in own]
    assert_allclose(*values, rtol=1e-6)


def test_a_long_sum_is_written_flat_for_pythons_compiler():
    total = sp.Add(*(t**k / 3 for k in range(1, 150)), sp.Rational(1, 7))
    exec(source := plain.sympy_source([sp.Eq(t, total, evaluate=False)], [], 100), names := {})
    assert names["equations"][0].rhs == total
    assert "+" not in source


@pytest.mark.parametrize("name", ["latex", "python", "xppaut"])
def test_formats_that_are_methods(name, run):
    own = getattr(dc.reduce("cubic"), name)({"x": sp.cos(t)}, tol=1e-4)
    assert (
        run(f"reduce cubic --format {name} --forcing 'cos(t)' --tol 1e-4").out.strip()
        == own.strip()
    )


def test_validate(run):
    data = strict_json(run("reduce cubic --format json --validate errors.png").out)["validation"]
    assert data["isostable, order 8"]["state"] < data["phase only"]["state"] / 10
    assert Path("errors.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_against_a_closed_form(run):
    """x' = −x(t − 1) from the history 2 is 2 − 2t up to t = 1, to which the forcing adds t²."""
    Path("m.py").write_text(HEAD + "x = sp.Function('=x,1')\nmodel = Model({x: -x(t - 1)})")
    assert "--history" in run("simulate m.py", 1).err
    text = run("simulate m.py --until 0.95 --step 0.1 --history 2 --forcing 2*t").out
    head, *rows = csv.reader(io.StringIO(text))
    times, values = np.array(rows, dtype=float).T
    assert head == ["t", "'=x,1"]
    assert times.tolist() == [*(k / 10 for k in range(10)), 0.95]
    assert_allclose(values, 2 - 2 * times + times**2, atol=1e-12)


def test_models_and_new(run):
    assert "represses its own synthesis" in run("models").out
    run("new mine")
    assert strict_json(run("reduce mine.py --format json").out)["states"] == ["x", "y"]
    before = Path("mine.py").read_text()
    assert "exists" in run("new mine.py --from gene", 1).err
    assert "would overwrite the model" in run("reduce mine --format python -o mine.py", 1).err
    assert Path("mine.py").read_text() == before
    run("new copy --from gene")
    assert Path("copy.py").read_text() == run("models gene").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reduce gen", "Did you mean gene?"),
        ("reduce gene --set tua=1", "Did you mean tau?"),
        ("reduce gene --set tau", "--set tau=1.2"),
        ("reduce gene --set tau=1,5", "with a point"),
        ("reduce gene --set tau=1 --set tau=2", "twice"),
        ("reduce gene --set tau=0.1", "equilibrium"),
        ("reduce gene --forcing y=1", "no state y"),
        ("reduce gene --forcing x=2t", "every product with *"),
        ("reduce gene --forcing x=9^9^9", "too large"),
        ("reduce gene --forcing x=1/0", "not finite"),
        ("reduce gene --forcing x=sin(t,t)", "argument"),
        ("reduce gene --forcing x=open(1)", "not a state, a parameter or a known function"),
        ("reduce gene --forcing x=t.func", "Cannot read"),
        ("reduce gene --standalone", "--format latex"),
        ("reduce gene --order auto", "--frame isostable"),
        ("reduce gene --tol 2 --format json", "tol"),
        ("reduce gene --validate a.doc", ".png"),
        ("reduce gene --report no/a.html", "no folder"),
        ("reduce gene --report a -o a", "another output"),
        ("simulate gene --until nan", "positive"),
        ("simulate gene --step 1e-300", "larger --step"),
        ("models hr1", "Did you mean her1?"),
        ("new no/mine", "No such file"),
    ],
)
def test_refusals(line, message, run):
    out, err = run(line, 1)
    assert out == ""
    assert err.startswith("delaycc: error: ")
    assert message in err
    assert not os.listdir()


def test_prints_warnings_and_notes_go_to_stderr(run):
    Path("noisy.py").write_text(
        run("models gene").out.replace("{x: 3}", "lambda s: 3 if s > -0.9 else print() or 3")
        + "import logging, os, delaycc.errors as e\nprint('hello')\n"
        "e.warn('careful')\nlogging.getLogger('delaycc').info('Compiling')"
    )
    out, err = run("reduce noisy.py --format json")
    assert strict_json(out)["model"] == "noisy"
    assert err.startswith("hello\ndelaycc: warning: careful\ndelaycc: Compiling\n")
    assert not logging.getLogger("delaycc").isEnabledFor(logging.INFO)


def test_ctrl_c_is_quiet(run):
    Path("stop.py").write_text("raise KeyboardInterrupt")
    assert run("reduce stop.py", 130) == ("", "")


def test_a_closed_pipe_is_quiet():
    with process("models") as child:
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 141)


def test_an_ascii_terminal():
    with process("models λ±中", env=os.environ | {"PYTHONIOENCODING": "ascii"}) as child:
        assert rb"no bundled model lambda+-\u4e2d." in child.communicate()[1]


def test_names_that_are_not_pythons():
    x, names = sp.Function("x'"), sp.symbols("lambda E µ e")
    model = dc.Model({x: -sum(names) * x(t)}, dict.fromkeys(names, 1))
    parsed = common.assignments(["x' = lambda*E*x'(t-µ)^2 + 1e-1*e*x' + theta"], model, [dc.theta])
    rate, gain, delay, e = names
    assert parsed == {"x'": rate * gain * x(t - delay) ** 2 + 0.1 * e * x(t) + dc.theta}


GENE = dc.load_model("gene")


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.lists(
        st.sampled_from([*"xt290()+-*/^,.<&% _'", "tau", "sin", "max", "Piecewise"]), max_size=9
    )
)
def test_any_text_is_an_expression_or_is_refused(tokens):
    try:
        assert isinstance(common.expression_from("".join(tokens), GENE), sp.Expr)
    except dc.DelayccError as error:
        assert repr("".join(tokens)) in str(error)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX links and permissions")
def test_a_replaced_file_keeps_its_link_and_permissions(tmp_path):
    (target := tmp_path / "target").touch(0o640)
    (link := tmp_path / "link").symlink_to(target)
    write_text(link, "φ")
    assert (link.is_symlink(), target.read_text("utf-8")) == (True, "φ")
    assert target.stat().st_mode & 0o777 == 0o640


def test_the_terminal_shows_notes_but_not_the_times_of_stages(capsys, caplog):
    dc.reduce("gene")
    with plain_messages():
        dc.reduce("gene")
        logging.getLogger("delaycc").info("Compiling the integrator.")
    assert "reduce: cycle took" in caplog.text
    assert capsys.readouterr().err == "delaycc: Compiling the integrator.\n"
