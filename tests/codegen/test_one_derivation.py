"""What a system prints is what runs.

The printed formulas are evaluated with NumPy alone, on the computed cycles and modes.
"""

from functools import cache

import numpy as np
import pytest
import sympy as sp
from oscillators import quietly, relative_error, s, x
from plain_models import PLAIN_MODELS
from sympy.core.function import AppliedUndef

import delaycc as dc
from delaycc import t
from delaycc.codegen.derivation import derivatives, series
from delaycc.codegen.fields import lowered
from delaycc.engine.periodic import linear
from delaycc.engine.reads import chain

NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
q = sp.Function("q")
sigma = sp.Symbol("sigma")
every_model = pytest.mark.parametrize("name", PLAIN_MODELS)
# A conserved quantity repeats the multiplier 1, so the epidemic has a test of its own.
isolated_cycles = pytest.mark.parametrize("name", [*PLAIN_MODELS, "pll"])
both_methods = pytest.mark.parametrize("method", ["monodromy", "adjoint"])


@cache
def cycle_of(name):
    return dc.limit_cycle(name)


@cache
def spectrum_of(name, method):
    return quietly(dc.floquet, cycle_of(name), 2, method=method)


def evaluate(expression, functions, known):
    """An expression at the `known` values of its symbols. Integrals are Gauss sums."""
    known, names = dict(known), {}
    walk = sp.preorder_traversal(expression)
    for part in walk:
        if isinstance(part, sp.Integral):
            variable, *ends = part.limits[0]
            low, high = (evaluate(end, functions, known) for end in ends)
            lags = low + (high - low) * (NODES + 1) / 2
            values = [evaluate(part.function, functions, known | {variable: lag}) for lag in lags]
            value = np.tensordot(WEIGHTS, values, 1) * (high - low) / 2
        elif isinstance(part, AppliedUndef):
            value = functions[part.name](evaluate(part.args[0], functions, known))
        else:
            continue
        walk.skip()
        known[names.setdefault(part, sp.Symbol(f"part{len(known)}"))] = value
    plain = expression.xreplace(names)
    symbols = tuple(sorted(plain.free_symbols, key=str))
    return numpy_function(symbols, plain)(*(known[symbol] for symbol in symbols))


@cache
def numpy_function(symbols, expression):
    return sp.lambdify(symbols, expression, "numpy")


def along(cycle, equations, solution, times):
    """A function that evaluates an expression in the cycle and in a solution of the equations."""
    model = cycle.system.model
    functions = {}
    for k, (state, equation) in enumerate(zip(model.state_names, equations, strict=True)):
        functions[state] = lambda at, k=k: cycle(at)[..., k]
        functions[equation.lhs.expr.name] = lambda at, k=k: solution(at)[..., k]
    known = {**model.parameters, t: times}
    return lambda expression: evaluate(expression, functions, known) + 0 * times


def residual(cycle, equations, solution):
    """How far the solution's slope, by differences, is from the equations' right-hand sides."""
    times = np.linspace(0, cycle.period, 41)
    step = 1e-4 * cycle.period
    near, far = (solution(times + k * step) - solution(times - k * step) for k in (1, 2))
    value = along(cycle, equations, solution, times)
    printed = np.column_stack([value(equation.rhs) for equation in equations])
    return relative_error(printed, (8 * near - far) / (12 * step))


def deviation(mode):
    return lambda at: np.exp(mode.exponent * at)[..., None] * mode.eigenfunction(at)


def adjoint(mode):
    return lambda at: np.exp(-mode.exponent * at)[..., None] * mode.adjoint(at)


def applied(entry, function, parameters):
    """∫ entry(σ) function(t + σ) dσ, for an entry of the kernel."""
    total = 0
    for term in sp.Add.make_args(entry):
        term *= function(t + sigma)
        edges = term.atoms(sp.DiracDelta) or term.atoms(sp.Heaviside)
        body = term.xreplace(dict.fromkeys(edges, 1))
        lags = [sp.solve(edge.args[0], sigma)[0] for edge in edges]
        lags.sort(key=lambda lag: lag.subs(dict(parameters)))
        total += sp.Integral(body, (sigma, *lags)) if len(lags) == 2 else body.subs(sigma, *lags)
    return total


@pytest.mark.slow
@isolated_cycles
@both_methods
def test_the_adjoints_satisfy_the_printed_adjoint_equations(name, method):
    cycle = cycle_of(name)
    printed = cycle.system.adjoint_equations
    assert len(spectrum_of(name, method)) >= 2
    for mode in spectrum_of(name, method):
        assert residual(cycle, printed, adjoint(mode)) < 1e-6


@pytest.mark.slow
@isolated_cycles
@both_methods
def test_the_modes_satisfy_the_printed_variational_equations_and_kernel(name, method):
    cycle = cycle_of(name)
    system = cycle.system
    equations = system.variational_equations
    functions = [equation.lhs.expr.func for equation in equations]
    from_kernel = []
    for equation, row in zip(equations, system.kernel.tolist(), strict=True):
        pairs = zip(row, functions, strict=True)
        rhs = sum(applied(entry, f, system.parameters) for entry, f in pairs if entry != 0)
        from_kernel.append(sp.Eq(equation.lhs, rhs, evaluate=False))
    for mode in spectrum_of(name, method):
        assert residual(cycle, equations, deviation(mode)) < 1e-6
        assert residual(cycle, from_kernel, deviation(mode)) < 1e-6


def test_a_conserved_quantity_adds_its_own_adjoint_times_t_to_the_phase_response():
    """The period depends on the population, so a change of that makes the phase drift."""
    cycle = cycle_of("epidemic")
    system = cycle.system
    phase, slowest = spectrum_of("epidemic", "monodromy")[:2]
    for mode in (phase, slowest):
        assert residual(cycle, system.variational_equations, deviation(mode)) < 1e-6
    assert residual(cycle, system.adjoint_equations, adjoint(slowest)) < 1e-6

    # The population's own adjoint is (1, 1).
    periods = [dc.limit_cycle(system, {"s": 5 + step, "i": 0.1}).period for step in (-1e-3, 1e-3)]
    drift = (periods[1] - periods[0]) / 2e-3 / cycle.period

    def growing(at):
        return adjoint(phase)(at) + drift * at[..., None]

    assert residual(cycle, system.adjoint_equations, growing) < 1e-6


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("order", [2, 3])
def test_the_printed_nonlinear_terms_give_the_coefficients(name, order):
    """aℓ and bℓ are the means of the responses times F_nl,ℓ, here along one direction of R."""
    cycle = cycle_of(name)
    reduction = quietly(dc.reduce, cycle, frame="floquet")
    direction = np.array([1.0, 0.7])[: reduction.modes]
    amplitude = direction if reduction.modes > 1 else 1.0
    # A mode with a negative multiplier repeats only after two periods.
    phases = np.linspace(0, 2 * cycle.period, 2048, endpoint=False)

    def change(at):
        return reduction.state(phases, amplitude, at - phases) - cycle(at)

    value = along(cycle, cycle.system.variational_equations, change, phases)
    terms = np.column_stack([value(term) for term in cycle.system.nonlinear_term(order)])
    products = np.einsum("pin,pn->pi", reduction.response(phases), terms)

    computed = np.zeros(1 + reduction.modes)
    for key, coefficient in reduction.coefficients.items():
        stem, *indices = key.split("_")
        indices = [int(index) for index in indices] or [1] * (order + 1)
        if stem in (f"a{order}", f"b{order}"):
            row = indices[0] if stem[0] == "b" else 0
            computed[row] += coefficient * np.prod([direction[k - 1] for k in indices[-order:]])
    # Hutchinson's equation is quadratic.
    assert products.any() or (name, order) == ("hutchinson", 3)
    assert (np.abs(products.mean(axis=0) - computed) <= 1e-7 * np.abs(products).max(axis=0)).all()


@pytest.fixture
def patch(monkeypatch):
    """Replaces a function of the derivation. Nothing that was derived before or after is kept."""

    def replace(owner, name, function):
        monkeypatch.setattr(owner, name, function)
        lowered.cache_clear()

    yield replace
    lowered.cache_clear()


class Removed(Exception):
    pass


def removed(*_):
    raise Removed


RUNS = {
    "reduce": lambda: dc.reduce("cubic"),
    "floquet": lambda: dc.floquet(dc.limit_cycle("cubic"), 2, method="adjoint"),
    "export": lambda: dc.reduce("cubic").python(),
    "entrain": lambda: dc.entrain("cubic", {"x": sp.sin(dc.theta)}).locked_states(0.01, 1.0),
    "printed": lambda: dc.compile("cubic").adjoint_equations,
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize(
    ("module", "name"),
    [
        (derivatives, "partials"),
        (derivatives, "jacobian"),
        (chain, "linear_pattern"),
        (chain, "linear_entries"),
        (linear, "adjoint_terms"),
    ],
)
def test_nothing_runs_or_prints_without_the_derivation(patch, module, name, run):
    patch(module, name, removed)
    with pytest.raises(Removed):
        RUNS[run]()


def test_a_change_in_the_linear_terms_shows_in_print_and_in_the_modes(patch):
    original = dc.compile("gene").variational_equations
    jacobian = derivatives.jacobian

    def damped(tape, outputs):
        # The extra term is so small that Newton's method still finds the cycle.
        return [*jacobian(tape, outputs), (0, 0, tape.const(-1e-4))]

    patch(derivatives, "jacobian", damped)
    cycle = quietly(dc.limit_cycle, "gene")
    changed = cycle.system.variational_equations
    assert changed[0].rhs - original[0].rhs == -1e-4 * q(t)
    mode = deviation(quietly(dc.floquet, cycle, 2)[1])
    assert residual(cycle, changed, mode) < 1e-6 < residual(cycle, original, mode)


def test_a_change_in_the_series_rules_shows_in_print_and_in_the_coefficients(patch):
    before = dc.reduce(cycle_of("gene"), frame="floquet")
    coefficients = dict(before.coefficients)
    printed = before.system.nonlinear_term(2)[0]
    run = series.SeriesPlan.run

    def doubled(plan, basis, inputs, constants):
        return 2 * run(plan, basis, inputs, constants)

    patch(series.SeriesPlan, "run", doubled)
    after = dc.reduce("gene", frame="floquet")
    assert after.system.nonlinear_term(2)[0] == 2 * printed
    for name in ("a2", "a3", "b2", "b3"):
        assert after.coefficients[name] == pytest.approx(2 * coefficients[name], rel=1e-7)


a, past = sp.Symbol("a"), x(t - 1)
delta = sp.DiracDelta


@pytest.mark.parametrize(
    ("rhs", "slope", "second"),
    [
        (abs(past), sp.sign(past), delta(past)),
        (sp.Max(past, a), sp.Heaviside(past - a), delta(past - a) / 2),
        (sp.sign(past), 2 * delta(past), delta(past, 1)),
        (
            sp.Piecewise((sp.log(past), past > 0), (a * past**3, True)),
            sp.Piecewise((1 / past, past > 0), (3 * a * past**2, True)),
            None,
        ),
        (sp.pi * sp.erf(past) / 3, 2 * sp.sqrt(sp.pi) * sp.exp(-(past**2)) / 3, None),
        (sp.sqrt(past), 1 / (2 * sp.sqrt(past)), -1 / (8 * past ** sp.Rational(3, 2))),
        (
            past / (sp.exp(past) - 1),
            1 / (sp.exp(past) - 1) - past * sp.exp(past) / (sp.exp(past) - 1) ** 2,
            None,
        ),
    ],
)
def test_formulas_print_as_they_are_written_by_hand(rhs, slope, second):
    system = dc.System(dc.Model({x: rhs}, {a: 0.5}))
    assert system.variational_equations[0].rhs == slope * q(t - 1)
    if second is not None:
        assert system.nonlinear_term(2)[0] == second * q(t - 1) ** 2


def test_a_sum_inside_a_function_is_not_multiplied_out():
    drive = sum(x(t - k) for k in range(1, 21))
    term = dc.System(dc.Model({x: sp.exp(drive)})).nonlinear_term(8)[0]
    assert term == sp.exp(drive) * drive.replace(x, q) ** 8 / sp.factorial(8)


def test_a_jump_is_printed_but_adds_nothing_to_native_code():
    code = lowered((x,), (sp.sign(past) - sp.Integral(x(t - s), (s, 0, 1)),)).code
    assert len(code.jacobian) == 2
    assert len(code.entries) == 1
