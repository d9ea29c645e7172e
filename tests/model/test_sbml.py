"""The meaning of SBML, against closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import delaycc as dc

pytest.importorskip("libsbml")
import sbml_text as s

T = np.linspace(0, 2, 9)


@pytest.fixture
def load(tmp_path):
    def model(*parts, **options):
        (tmp_path / "m.xml").write_text(s.sbml(*parts, **options), encoding="utf-8")
        return dc.load_model(tmp_path / "m.xml")

    return model


def check(model, **expected):
    run = dc.simulate(model, T)
    for name, values in expected.items():
        assert_allclose(run[name], values + 0 * T, rtol=1e-7, atol=1e-8, err_msg=name)


def test_amounts_concentrations_and_conversion_factors(load):
    model = load(
        s.compartment(size=2),
        s.species("A", initialAmount=6),
        s.species("B", initialConcentration=1, hasOnlySubstanceUnits=True, conversionFactor="g"),
        s.species("F", initialAmount=8, boundaryCondition=True),
        s.parameter("f", 3),
        s.parameter("g", 5),
        s.reaction("J", ["A", "F"], [s.reference("B", 2, id="n")], "A"),
        conversionFactor="f",
    )
    decay = np.exp(-1.5 * T)
    check(model, A=3 * decay, B=2 + 20 * (1 - decay), F=4, J=3 * decay, n=2, cell=2, f=3)
    check(model.with_parameters(cell=3), A=2 * np.exp(-T), F=8 / 3)


def test_a_growing_compartment_dilutes_what_has_no_rule(load):
    model = load(
        s.compartment(),
        s.rate("cell", "1"),
        s.species("A", initialConcentration=2),
        s.species("F", initialConcentration=3, boundaryCondition=True),
        s.species("R", initialConcentration=1),
        s.parameter("slope"),
        s.rate("R", "2"),
        s.rule("slope", "rateOf(A)"),
        s.reaction("J", [], ["A"], "1"),
    )
    check(model, A=(2 + T) / (1 + T), F=3 / (1 + T), R=1 + 2 * T, slope=-1 / (1 + T) ** 2)


def test_local_parameters_keep_their_ids_unless_another_has_them(load):
    model = load(
        s.compartment(),
        s.species("A", initialAmount=0),
        s.parameter("k", 100),
        s.reaction("J", [], ["A"], "k + only", {"k": 1, "only": 2}),
        s.reaction("K", [], ["A"], "k"),
    )
    assert [symbol.name for symbol in model.parameters if symbol.name != "cell"][:2] == ["k", "J"]
    check(model.with_parameters(J_k=3, only=4, k=5), A=12 * T)


def test_initial_assignments_follow_the_parameters(load):
    model = load(
        *(s.parameter(name, 1) for name in ("a", "b", "x", "y")),
        s.initially("x", "y + b"),
        s.initially("b", "2 * a + time"),
        s.rule("y", "b^2 + time"),
        s.rate("x", "b"),
    )
    check(model, x=6 + 2 * T, y=4 + T)
    check(model.with_parameters(a=2), x=20 + 4 * T, b=4)


@pytest.mark.parametrize("name", ["t", "I", "E", "lambda", "gamma", "time", "theta", "sin", "S"])
def test_any_id_works(load, name):
    model = load(s.parameter(name, 3), s.parameter("t_", 1), s.rate("t_", f"<ci>{name}</ci>"))
    check(model.with_parameters({name: 2}), **{name: 2, "t_": 1 + 2 * T})
    model = load(s.parameter(name, 3), s.rate(name, f"<ci>{name}</ci>"))
    check(model, **{name: 3 * np.exp(T)})


FORMULAS = {
    "piecewise(1, x < -1, 2, x < 0, 3)": lambda x: 1 if x < -1 else 2 if x < 0 else 3,
    "(x > 0) + 2 * (-2 < x < 1)": lambda x: (x > 0) + 2 * (-2 < x < 1),
    "and(x, 2) + or(0, x > 0) + not(x)": lambda x: 1 + (x > 0),
    "xor(x > 0, x > 1, x > -1) + implies(x > 0, x > 1)": lambda x: (
        ((x > 0) ^ (x > 1) ^ (x > -1)) + (x <= 0 or x > 1)
    ),
    "and() + or() + plus() + times() + xor()": lambda x: 2,
    "rem(3 * x, 2) + 10 * quotient(3 * x, -2)": lambda x: (
        math.fmod(3 * x, 2) + 10 * math.trunc(3 * x / -2)
    ),
    "factorial(ceil(abs(2 * x)))": lambda x: math.factorial(math.ceil(abs(2 * x))),
    "log(2, x^2) + log10(x^2) + ln(x^2)": lambda x: (
        math.log2(x * x) + math.log10(x * x) + math.log(x * x)
    ),
    "root(3, x^2) + sqrt(x^2)": lambda x: abs(x) ** (2 / 3) + abs(x),
    "sec(x) + csc(x) + cot(x)": lambda x: 1 / math.cos(x) + 1 / math.sin(x) + 1 / math.tan(x),
    "sech(x) + csch(x) + coth(x)": lambda x: 1 / math.cosh(x) + 1 / math.sinh(x) + 1 / math.tanh(x),
    "arccot(x) + arcsec(9 * x) + arccsc(8 * x)": lambda x: (
        math.atan(1 / x) + math.acos(1 / (9 * x)) + math.asin(1 / (8 * x))
    ),
    "arcsech(x^2 / 9) + arccsch(x) + arccoth(9 * x)": lambda x: (
        math.acosh(9 / x**2) + math.asinh(1 / x) + math.atanh(1 / (9 * x))
    ),
    "max(x, 0, -1) + min(x, 1) + floor(x)": lambda x: max(x, 0) + min(x, 1) + math.floor(x),
    "avogadro / 1e23 + exponentiale^x + pi": lambda x: 6.02214179 + math.exp(x) + math.pi,
    "(x < INF) + (x > NaN) + (x != NaN) + x / INF": lambda x: 2,
}


@pytest.mark.parametrize("moving", [False, True])
def test_mathml(load, moving):
    names = [f"y{k}" for k in range(len(FORMULAS))]
    rules = [s.rule(name, formula) for name, formula in zip(names, FORMULAS, strict=True)]
    motion = [s.rate("x", "2")] if moving else []
    run = dc.simulate(load(s.parameter("x", -1.8), *map(s.parameter, names), *rules, *motion), T)
    for name, (formula, expected) in zip(names, FORMULAS.items(), strict=True):
        assert_allclose(
            run[name], [expected(x) for x in run["x"].tolist()], rtol=1e-12, err_msg=formula
        )


def test_values_that_are_not_finite(load):
    model = load(
        s.parameter("a", "INF"),
        s.parameter("zero", 0),
        *map(s.parameter, "bcde"),
        s.initially("b", "-INF"),
        s.initially("c", "sqrt(-1)"),
        s.initially("d", "1 / zero"),
        s.rule("e", "9^9^9^9"),
    )
    check(model, a=np.inf, b=-np.inf, c=np.nan, d=np.inf, e=np.inf)


def test_functions_have_their_own_names(load):
    model = load(
        s.function("above", "x, y, x > y"),
        s.function("pick", "c, x, piecewise(x, c, -x)"),
        s.parameter("x", 5),
        s.parameter("y"),
        s.rule("y", "pick(above(time, 1.1), x)"),
    )
    check(model, y=np.where(T > 1.1, 5, -5))


def test_delays_see_assignments_before_the_start(load):
    model = load(
        *map(s.parameter, ("frozen", "x", "ruled", "a", "b", "c", "d")),
        s.initially("frozen", "cos(time)"),
        s.initially("x", "2 * time"),
        s.rate("x", "1"),
        s.rule("ruled", "time^2"),
        s.rule("a", "delay(frozen, 1)"),
        s.rule("b", "delay(x * ruled + time, 1)"),
        s.rule("c", "delay(delay(x, time / 2), 0.5)"),
        s.initially("d", "delay(x, 3)"),
    )

    def x(time):
        return np.where(time < 0, 2 * time, time)

    before = np.cos(np.minimum(T - 1, 0))
    check(model, frozen=1, a=before, b=x(T - 1) * (T - 1) ** 2 + T - 1, c=x(T / 2 - 0.25), d=-6)


def test_a_delay_that_grows_as_fast_as_time(load):
    rules = s.rate("x", "1"), s.rule("lag", "time"), s.rule("y", "delay(x, lag)")
    check(load(s.parameter("x", 3), s.parameter("lag"), s.parameter("y"), *rules), y=3)


def test_a_rate_is_zero_before_the_start(load):
    model = load(
        s.parameter("x", 1),
        *map(s.parameter, ("now", "then", "first")),
        s.rate("x", "-x"),
        s.rule("now", "rateOf(x)"),
        s.rule("then", "delay(now, 0.9)"),
        s.initially("first", "rateOf(x)"),
    )
    check(model, now=-np.exp(-T), then=np.where(T < 0.9, 0, -np.exp(0.9 - T)), first=-1)


def test_stoichiometry_math(load):
    formula = s.element("stoichiometryMath", s.math("2 * time"))
    product = s.element("speciesReference", formula, species="A")
    parts = s.compartment(), s.species("A", initialAmount=0), s.reaction("J", [], [product], "3")
    check(load(*parts, level=2), A=3 * T**2)


def test_events_keep_amounts_when_they_change_a_compartment(load):
    model = load(
        s.compartment(size=2),
        *(s.species(name, initialConcentration=3) for name in "ABR"),
        s.parameter("k", 1),
        s.rate("R", "k"),
        s.event("time > 0.9", {"cell": "4", "B": "10", "k": "0"}),
    )
    late = T > 0.9
    check(model, A=np.where(late, 1.5, 3), B=np.where(late, 5, 3), R=np.where(late, 1.95, 3 + T))


def test_a_delayed_event_sets_the_concentration_that_it_computed(load):
    model = load(
        s.compartment(),
        s.rate("cell", "1"),
        *(s.species(name, initialConcentration=0) for name in "AB"),
        s.parameter("first", 0),
        s.event("time > 0.4", {"A": "time"}, delay="0.5"),
        s.event("time > 0.4", {"B": "time"}, delay="0.5", early=False),
        s.event("true", {"first": "7"}, initial=False),
    )
    diluted = np.where(T > 0.9, 1.9 / (1 + T), 0)
    check(model, A=0.4 * diluted, B=0.9 * diluted, first=7)


def test_an_event_that_sets_a_concentration_and_its_compartment(load):
    """The amount is the new concentration times the old size, with a delay as without."""
    model = load(
        s.compartment(size=2),
        s.species("A", initialConcentration=0),
        s.event("time > 0.4", {"cell": "4", "A": "10"}, delay="0.5"),
    )
    check(model, A=np.where(T > 0.9, 5, 0))


def test_submodels_are_flattened(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "main.xml").write_text(s.external("parts/middle.xml"))
    (tmp_path / "parts/middle.xml").write_text(s.external("../the%20leaf.xml"))
    leaf = s.sbml(s.parameter("x", 1), s.rate("x", "-x"))
    (tmp_path / "the leaf.xml").write_text(leaf, encoding="utf-16")
    check(dc.load_model(tmp_path / "main.xml"), sub__sub__x=np.exp(-T))


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (s.parameter("p"), "no initial value for p, so 0"),
        (s.compartment(size=None), "no initial value for cell, so 1"),
        (s.reaction("J", [], [], None), "no kinetic law for J"),
        (s.element("constraint", s.math("x < 2")), r"constraints are not checked: x < 2 \(line"),
    ],
)
def test_nothing_is_dropped_in_silence(load, part, message):
    with pytest.warns(dc.DelayccWarning, match=message):
        load(s.parameter("x", 1), part)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([s.element("algebraicRule", s.math("x - 1"), id="r")], r"algebraic rule r \(line 5\)"),
        ([s.reaction("J", [], [], "1", fast=True)], "Fast reactions .* reaction J"),
        ([s.rate("x", "xx")], "id xx in the rule for x .* not declared. Did you mean x"),
        ([s.rate("y", "1")], "target of the rule for y"),
        ([s.rate("x", "1"), s.rule("x", "1")], "another rule"),
        ([s.parameter("x", 2)], "used twice"),
        ([s.rule("x", "x + 1")], "formulas for x depend on themselves"),
        ([s.rate("x", "rateOf(x)")], "depends on rateOf"),
        ([s.function("f", "a, f(a)"), s.rate("x", "f(1)")], "f calls itself"),
        ([s.function("f", "a, a"), s.rate("x", "f(1, 2)")], "takes 1 arguments"),
        ([s.rate("x", "g(1)")], "function g"),
        ([s.rate("x", "<apply><gcd/><cn>1</cn></apply>")], "Line 5 is not valid SBML"),
        (['<parameter id="p" valeu="1" constant="true"/>'], "valeu"),
    ],
)
def test_refusals_name_their_cause(load, parts, message):
    version = 1 if "fast" in parts[0] else 2
    with pytest.raises(dc.ModelError, match=f"m.xml: .*{message}"):
        load(s.parameter("x", 1), *parts, version=version)


def test_a_package_is_refused_only_if_it_is_used(load):
    qual = (
        'xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" qual:required="true"'
    )
    used = '<qual:listOfTransitions><qual:transition qual:id="a"/></qual:listOfTransitions>'
    assert load(s.parameter("x", 1), namespaces=qual, version=1).parameters["x"] == 1
    with pytest.raises(dc.ModelError, match="package qual"):
        load(s.parameter("x", 1), namespaces=qual, inside=used, version=1)
