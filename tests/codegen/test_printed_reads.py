"""The printed derivation of every kind of read and of events, against the numbers."""

import pickle
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from read_kinds import KINDS, PERIOD, c, change, grid_of, past, periodic, s, system_of, t, x, y
from scipy.optimize import newton
from sympy.core.function import AppliedUndef

import delaycc as dc
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.manifold import read_manifold
from delaycc.engine.series.monomials import monomials
from delaycc.printing import mathml

TIMES = np.linspace(0.1, 2.9, 5)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)
sigma = sp.Symbol("sigma")
every_kind = pytest.mark.parametrize("kind", KINDS)


def analytic(function):
    """A function of the time and of the order of its derivative, by Cauchy's formula."""
    circle = 0.1 * np.exp(2j * np.pi * np.arange(24) / 24)

    def value(times, order):
        if not order:
            return function(times)
        samples = function(np.add.outer(times, circle)) / circle**order
        return samples.mean(axis=-1).real * float(sp.factorial(order))

    return value


def response(times):
    return change(times + 0.7)[..., ::-1]


FUNCTIONS = {
    prefix + name: analytic(lambda times, k=k, function=function: function(times)[..., k])
    for prefix, function in (("", past), ("q_", change), ("z_", response))
    for k, name in enumerate("xy")
}


@cache
def numpy_function(symbols, expression):
    return sp.lambdify(symbols, expression, "numpy")


def evaluate(expression, known, functions=FUNCTIONS):
    """An expression at the `known` values of its symbols. Integrals are Gauss sums."""
    names, values = {}, dict(known)
    zero = np.zeros(np.broadcast_shapes(*map(np.shape, known.values())))
    walk = sp.preorder_traversal(expression)
    for part in walk:
        if part in names:
            walk.skip()
            continue
        if isinstance(part, sp.Integral):
            variable, *ends = part.xreplace({sp.oo: 9, -sp.oo: -9}).limits[0]
            low, high = (evaluate(end, known, functions) + zero for end in ends)
            lags = low + np.multiply.outer(NODES + 1, high - low) / 2
            body = evaluate(part.function, known | {variable: lags}, functions) + 0 * lags
            value = np.tensordot(WEIGHTS, body, 1) * (high - low) / 2
        elif isinstance(part, sp.Subs):
            time = evaluate(part.point[0], known, functions)
            value = functions[part.expr.expr.name](time, int(part.expr.derivative_count))
        elif isinstance(part, sp.Derivative):
            value = slope(lambda at, f=part.expr: evaluate(f, known | {t: at}, functions), known[t])
        elif isinstance(part, AppliedUndef):
            value = functions[part.name](evaluate(part.args[0], known, functions), 0)
        else:
            continue
        walk.skip()
        names[part] = sp.Symbol(f"part{len(values)}")
        values[names[part]] = value
    plain = expression.xreplace(names)
    symbols = tuple(sorted(plain.free_symbols, key=str))
    return numpy_function(symbols, plain)(*(values[symbol] for symbol in symbols)) + zero


def slope(function, times, step=2e-4):
    near, far = (function(times + k * step) - function(times - k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


@cache
def native_series(kind):
    """The first equation's series at x + R q, from the grid, with the shape (terms, times)."""
    grid, basis = grid_of(kind), monomials(1, 3)
    still = Coordinates([SimpleNamespace(rate=0.0, twist=1, conjugate=False)])
    taps = read_manifold(grid, [periodic(past), periodic(change)], 2, still, basis, TIMES)
    return grid.series(basis, TIMES, taps)[0][0]


@pytest.mark.slow
@every_kind
def test_the_variational_equation_and_the_nonlinear_terms_are_the_grids(kind):
    system = system_of(kind)
    printed = [system.variational_equations[0].rhs, *(system.nonlinear_term(k)[0] for k in (2, 3))]
    for term, native in zip(printed, native_series(kind)[1:], strict=True):
        assert evaluate(term, {t: TIMES, c: 0.3}) == pytest.approx(native, abs=1e-8)


@every_kind
def test_the_kernel_gives_the_same_linear_term(kind):
    total = 0
    for entry, name in zip(system_of(kind).kernel[0, :], ("q_x", "q_y"), strict=True):
        read = sp.Function(name)(t + sigma)
        for term in sp.Add.make_args(entry):
            for delta in term.atoms(sp.DiracDelta):
                order = sum(delta.args[1:])
                moved = sp.Derivative(read.func(sigma), sigma) if order else None
                time = t + sigma - delta.args[0]
                value = -sp.Subs(moved, sigma, time) if order else read.func(time)
                total += term.xreplace({delta: value})
            steps = term.atoms(sp.Heaviside)
            if steps:
                lags = [sigma - step.args[0] / step.args[0].coeff(sigma) for step in steps]
                lags.sort(key=lambda lag: evaluate(lag, {t: TIMES[0], c: 0.3}))
                middle = lags[0] + 1e-3 if len(lags) == 2 else lags[0] - 1e-3
                inside = {
                    step: int(evaluate(step.args[0].subs(sigma, middle), {t: 0.1, c: 0.3}) > 0)
                    for step in steps
                }
                ends = lags if len(lags) == 2 else [-sp.oo, *lags]
                total += sp.Integral(term.xreplace(inside) * read, (sigma, *ends))
    assert evaluate(total, {t: TIMES, c: 0.3}) == pytest.approx(native_series(kind)[1], abs=1e-8)


def inverse(equation, reader):
    """The function r(t) that a printed equation defines, as `analytic` gives one."""
    time = equation.lhs.xreplace({reader: t})

    def read_at(at):
        return evaluate(time, {t: at, c: 0.1})

    def value(times, order):
        root = newton(lambda at: read_at(at) - times, times + 1, tol=1e-13, maxiter=99)
        return 1 / slope(read_at, root) if order else root

    return value


@every_kind
def test_the_adjoint_equations_are_the_transpose_over_a_period(kind):
    system = system_of(kind).with_parameters(c=0.1)
    functions = dict(FUNCTIONS)
    for equation in system.adjoint_equations[2:]:
        (reader,) = (call for call in equation.atoms(AppliedUndef) if call.args == (t,))
        functions[reader.name] = inverse(equation, reader)
    times = np.arange(120) * PERIOD / 120
    known = {t: times, c: 0.1}
    forward = np.array([evaluate(eq.rhs, known) for eq in system.variational_equations])
    backward = np.array([evaluate(eq.rhs, known, functions) for eq in system.adjoint_equations[:2]])
    pairing = (forward.T * response(times)).sum(axis=1).mean()
    assert -(backward.T * change(times)).sum(axis=1).mean() == pytest.approx(pairing, abs=1e-8)


def test_a_derivative_prints_with_primes_and_sympy_can_evaluate_it():
    system = dc.System(dc.Model({x: -x(t - 2 * x(t))}))
    term = system.variational_equations[0].rhs.coeff(sp.Function("q")(t))
    assert str(term) == "2*x'(t - 2*x(t))"
    assert term.replace(x, sp.sin).doit() == 2 * sp.cos(t - 2 * sp.sin(t))
    assert pickle.loads(pickle.dumps(term)) == term
    assert "′" in mathml.expression(system.nonlinear_term(2)[0])


def fired(condition, **options):
    event = dc.Event(condition, {x: c * y(t - 0.2) + x(t) ** 2 / 9 - sp.sin(t)}, **options)
    return dc.Model({x: 2 - x(t) * y(t), y: x(t - 0.3) ** 2 - y(t)}, {c: 0.3}, events=[event])


CONDITIONS = [x(t) > 1 + y(t - 0.1) / 4 - t / 9, (x(t) > 1) & (y(t) > -5)]


@pytest.mark.parametrize("condition", CONDITIONS)
def test_the_jumps_of_a_deviation_match_simulation(condition):
    system = dc.System(fired(condition))
    step, apart = 1e-6, 3e-6

    def run(shift):
        history = {x: 0.1 + shift, y: 0.5 - 2 * shift}
        return dc.simulate(system, 1.5, history=history, rtol=1e-13, atol=1e-14)

    middle, lower, upper = run(0), run(-step), run(step)
    functions = {}
    for k, name in enumerate("xy"):
        rhs = system.model.rhs[k]
        functions[f"q_{name}"] = lambda at, _, k=k: (upper(at) - lower(at))[k] / (2 * step)
        functions[name] = lambda at, order, k=k, rhs=rhs: (
            evaluate(rhs, {t: at}, functions) if order else middle(at)[k]
        )
    moment = middle.event_times[0]
    known = {sp.Symbol("t_before"): moment - apart, sp.Symbol("t_after"): moment + apart, c: 0.3}
    jumps = system.variational_equations[2:]
    assert len(jumps) == 3
    for equation in jumps:
        met = equation.rhs.replace(sp.Eq, lambda left, right: abs(left - right) < 1e-3)
        expected = evaluate(equation.lhs, known, functions)
        assert evaluate(met, known, functions) == pytest.approx(expected, rel=1e-4)


def test_the_jumps_of_the_adjoint_keep_its_pairing_with_a_deviation():
    system = dc.System(fired(CONDITIONS[0]))
    before, after = sp.symbols("t_before t_after")
    known = {before: 0.4, after: 0.9, c: 0.3}

    def value(expression):
        return evaluate(expression, known)

    def partner(call, letter):
        return sp.Function(letter + call.name[1:])(*call.args)

    # Both sums pair q before the event with z after it. Where only one of them jumps, the other
    # is continuous, and only the size of the jump counts.
    forward = backward = 0
    for equation in system.variational_equations[2:]:
        kept = 0 if equation.lhs.args == (after,) else equation.lhs.subs(after, before)
        forward += value(partner(equation.lhs, "z") * (equation.rhs - kept))
    for equation in system.adjoint_equations[2:]:
        kept = 0 if equation.lhs.args == (before,) else equation.lhs.subs(before, after)
        backward += value(partner(equation.lhs, "q") * (equation.rhs - kept))
    assert backward == pytest.approx(forward, rel=1e-12)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: fired(x(t) > 1, delay=1), "executed later"),
        (lambda: fired(sp.Integral(x(t - s), (s, 0, 1)) > 1), "fixed delays"),
    ],
)
def test_jumps_that_are_not_derived_are_refused(model, reason):
    system = dc.System(model())
    assert system.kernel[1, 1] == -sp.DiracDelta(sigma)
    for name in ("variational_equations", "adjoint_equations"):
        with pytest.raises(dc.ModelError, match=reason):
            getattr(system, name)
