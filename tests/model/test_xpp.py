"""XPPAUT files, against closed forms and values that xppaut 6.11 gave."""

import numpy as np
import pytest
from scipy.integrate import quad

import delaycc as dc
from delaycc.cli import main
from delaycc.model.readers.xpp.reader import read_xpp


@pytest.fixture
def file(tmp_path):
    def write(text, name="m.ode"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def final(path, time=1):
    run = dc.simulate(dc.load_model(path), [0, time])
    return lambda name: pytest.approx(run[name][-1], rel=1e-6, abs=1e-9)


VALUES = {
    "2^3^2": 64,
    "-2**2": -4,
    "1+2<2": 1,
    "2*3>4": 0,
    "3<2^2": 0,
    "-1<0": 0,
    "1&2*3": 3,
    "1|0+2": 3,
    "2+0|0": 1,
    "not(0)*3": 3,
    "not(2)^0": 0,
    "heav(0)+sign(0)": 1,
    "mod(-1,3)+flr(-1.5)": 0,
    "LOG(exp(2)) * log10(100)": 4,
    "2*if(0)then(1/0)else(3)^2": 18,
    "sum(1.7,3.7)of(i')*2+sum(3,1)of(1)": 12,
    "besselj(0,0)+max(1,2)": 3,
}


@pytest.mark.parametrize("formula", VALUES)
def test_precedence_and_functions(file, formula):
    assert float(read_xpp(file(f"x'={formula}")).equations["x"]) == pytest.approx(VALUES[formula])


def test_declarations(file):
    path = file(
        "# A title\nPARAMS Rate=2, b=3 c\nnum k=4\n!late=twice+1\n!twice=2*RATE\n"
        "f(b,x)=b*x+c\ndV/dT = -f(rate, \\\n v)  # decay\ny=k*v\naux y=y\naux P.E.=y^2\ni v=1\n"
        "\" a note\n@ xhi=3,meth=cvode,BOUNDS=10\nd\nx'=not read"
    )
    model = dc.load_model(path)
    assert model.state_names == ("V",)
    assert model.description == "A title"
    assert model.with_parameters(Rate=5).parameters["late"] == 11
    assert final(path)("P.E.") == 16 * np.exp(-4)


@pytest.mark.parametrize(
    ("lines", "start", "end"),
    [
        ("init x1=2", 2, 2),
        ("x1(0)=2", 2, 4),
        ("x1(0)=1-t", 1, 2.5),
        ("x1(0)=5\ninit x1=2", 2, 7),
        ("init x1=2\nx1(0)=5", 5, 10),
        ("x[1..1](0)=6/2+t\ninit x1=7", 3, 3),
    ],
)
def test_starts_and_pasts(file, lines, start, end):
    model = dc.load_model(file(f"x1'=delay(x1,1)\n{lines}\n@ delay=2"))
    assert dc.simulate(model, [0, 1])["x1"] == pytest.approx([start, end])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_start_chooses_the_cycle(file, sign):
    # Only the start, and not the past of 0, says on which side of y = 0 the oscillator runs.
    text = f"x'=-2*delay(x,1)-x^3\ny'=y-y^3+.01*delay(y,1)\ninit x=1,y={sign}\n@ delay=1"
    cycle = dc.limit_cycle(dc.load_model(file(text)))
    assert cycle.minimum[1] == pytest.approx(sign * np.sqrt(1.01))


@pytest.mark.parametrize(
    ("text", "message", "value"),
    [
        ("x'=a\npar a=1/2", "Line 2.*a=1/2 gives 1", 1),
        ("x'=0\nx(0)=1/4", "Line 2.*starts x at 1", 1),
        ("x'=delay(x,1)\nx(0)=2", "Line 1.*delay is ignored", 2 * np.e),
        ("x'=t\n@ t0=5", "counted from t0", 5.5),
        ("x'=1\n@ colour=2", "colour is not known", 1),
        ("x'=1\nset fast {x=2}", "sets", 1),
        ("x'=1\n# see \\\ninit x=2", "backslash", 1),
        ("x'=1\nglobal 0 x-.55 {x=0}", "never fires", 1),
        ("x'=a\na=b\nb=2", "comes later", 2),
        ("x'=n*sum(1,n)of(i')\npar n=3", "uses n in the ends of a sum", 18),
    ],
)
def test_warnings(file, text, message, value):
    with pytest.warns(dc.DelayccWarning, match=message):
        assert final(file(text))("x") == value


def test_arrays_blocks_and_shifts(file):
    found = final(
        file(
            "u[0..2]'=[j+1]\n%[1..2]\nv[j]'=u[j-1]\nw[j]=v[j]*[j*2]\n%\n@ delay=1\n"
            "aux total=sum(0,2)of(shift(u0,i'))\naux past=del_shft(u0,2,.5)"
        )
    )
    assert [found(name) for name in ("u2", "w2", "total", "past")] == [3, 4, 6, 1.5]


def test_tables_and_included_files(file):
    file("3\n0\n2\n0\n1\n4\n", "w.tab")
    file("par a=1\n#done\nnot read", "more.inc")
    path = file(
        "#include more.inc\ntable f w.tab\ntable g % 3 0 2 t^2\ntable h % 3 0 2 a*t^2\n"
        "x'=1\ninit x=-1.5\naux p=f(x)\naux q=g(x)\naux r=h(x)"
    )
    run = dc.simulate(dc.load_model(path).with_parameters(a=2), [0, 2, 3, 4])
    for values in run["p"], run["q"], run["r"] / 2:
        assert values == pytest.approx([-1.5, 0.5, 2.5, 5.5])


def test_globals(file):
    found = final(
        file(
            "x'=a\ny'=0\nz'=0\nw'=-1\npar a=1\n!b=2*a\naux c=b\nglobal 0 t {w=.25}\n"
            "global 1 {x-.55} {a=2;y=y+a;z=y+5}\nglobal -1 w {w=1}\nglobal 1 t {z=100}"
        )
    )
    assert [found(name) for name in "xyzwc"] == [1.45, 1, 6, 0.25, 4]


@pytest.mark.slow
def test_volterra_terms(file):
    path = file("u(t)=sin(t)+.5*cos(t)-.5*t*exp(-t)-.5*exp(-t)+int{(t-t')*exp(t'-t)*u}")
    assert final(path)("u") == np.sin(1)
    found = final(file("x'=1\ny'=int{t*x}\nz'=int{exp(-t^2)#x}\nw'=int[.5]{1#x}"))
    assert found("w") == 8 / 15
    assert found("y") == 1 / 8
    assert found("z") == quad(lambda s: np.exp(-(s**2)) * (1 - s) ** 2 / 2, 0, 1)[0]
    assert dc.load_model(file("x'=-int{t*exp(-2*t)#x}")).is_autonomous


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("wiener w", "wiener"),
        ("markov z 2", "markov"),
        ("special k=conv(0,3,1,w,x)", "special"),
        ("0=x+y", "algebraic"),
        ("y(t+1)=y", "discrete time"),
        ("@ meth=discrete", "discrete time"),
        ("y'=ran(1)", "ran "),
        ("y'=(1+x", "ends too soon"),
        ("y'=__import__('os')", "cannot be read"),
        ("y'=q", "q is not declared"),
        ("par X=1", "already declared"),
        ("y=y+1", "depends on itself"),
        ("volt u=delay(u,1)", "delay of u"),
        ("y'=shift(x,x)", "shift that varies"),
        ("y[1..2]'=[j/2]", "index"),
        ("y'=9^9^9^9^9", "not a finite"),
        ("table w ../w.tab", "leads outside"),
        ("table w % 3 0 2 w(t)", "calls itself"),
        ("#include /w.inc", "own folder"),
        ("hello world", "not a keyword"),
    ],
)
def test_refusals_give_the_line(file, line, message):
    with pytest.raises(dc.ModelError, match=f"Line 2: .*{message}"):
        dc.load_model(file(f"x'=1\n{line}\ndone"))


@pytest.mark.parametrize(
    "text",
    [
        "x[1..999999999]'=1",
        "x'=sum(0,1e9)of(x)",
        "x'=" + "sin(" * 300 + "x" + ")" * 300,
        "f(u)=u*sin(u)\nx'=" + "f(" * 40 + "x" + ")" * 40,
        "#include m.ode",
    ],
    ids=["array", "sum", "depth", "doubling", "include"],
)
def test_limits(file, text):
    with pytest.raises(dc.LimitError):
        dc.load_model(file(text))


def test_convert_keeps_the_start_and_the_past(file, tmp_path):
    path = file("x'=y\ny=delay(x,1)*heav(x)\nx(0)=5\ninit x=2\n@ delay=1")
    assert not main(["convert", str(path), "--output", str(tmp_path / "m.py")])
    assert final(tmp_path / "m.py")("x") == 7


def test_an_export_reads_back(file):
    reduction = dc.reduce(dc.load_model("hutchinson"), modes=0)
    times = np.linspace(0, reduction.period, 7)
    run = dc.simulate(dc.load_model(file(reduction.xppaut())), times)
    assert run["x_x"] == pytest.approx(reduction.cycle(times)[:, 0], rel=1e-4)
