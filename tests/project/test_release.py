"""A program written against the last release finds every name, argument and flag that it uses.

The fixture holds facts about each part of the release's interface. A later version may add facts,
but may not drop one, nor require a new argument. To pin a release, run this file against it:

    PYTHONPATH=path/to/the/release python tests/project/test_release.py
"""

import argparse
import inspect
import json
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import limits
from delaycc.cli import main

FIXTURE = Path(__file__).parents[1] / "fixtures" / "release_interface.json"
REQUIRED = " is required"
OPERATORS = ("__len__", "__iter__", "__getitem__", "__contains__")


def literal(value):
    """The text of a value, in which 0 and 0.0 are the same."""
    return repr(float(value) if type(value) is int else value)


def parameters(function):
    facts = ["can be called"]
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        name, kind = parameter.name, parameter.kind
        if kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            facts.append(f"takes {kind.description} arguments")
            continue
        place = "" if kind is parameter.KEYWORD_ONLY else f", at {position}"
        facts.append(f"{name} is {kind.description}{place}")
        if parameter.default is parameter.empty:
            facts.append(name + REQUIRED)
        else:
            facts.append(f"{name} defaults to {literal(parameter.default)}")
    return facts


def error_bases(kind):
    """The built-in and exported classes under which an error can be caught."""
    return [
        f"is caught as {base.__name__}"
        for base in kind.__mro__[:-1]
        if base.__module__ == "builtins" or getattr(dc, base.__name__, None) is base
    ]


def describe_module(module, names):
    interface = {module.__name__: [f"has {name}" for name in sorted(names)]}
    for name in names:
        label, value = f"{module.__name__}.{name}", getattr(module, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            interface[label] = error_bases(value)
        elif inspect.isclass(value):
            # A constructor that takes a private field is not for users.
            facts = parameters(value)
            private = any(fact.startswith("_") for fact in facts)
            interface[label] = ["is a class", *([] if private else facts)]
        elif callable(value) and not isinstance(value, sp.Basic):
            interface[label] = parameters(value)
        elif not inspect.ismodule(value):
            interface[label] = [f"equals {literal(value)}"]
    return interface


def describe_result(label, result):
    """No property is evaluated. What a list or a tuple provides is covered by being one."""
    kinds = [kind for kind in (list, tuple, Sequence, Mapping) if isinstance(result, kind)]
    inherited = {name for kind in kinds for name in dir(kind)}
    facts = [f"is a {kind.__name__}" for kind in kinds]
    facts += [f"supports {name}" for name in OPERATORS if hasattr(result, name)]
    if getattr(dc, type(result).__name__, None) is type(result):
        facts.append(f"is a delaycc.{type(result).__name__}")
    if isinstance(result, tuple):
        facts.append(f"unpacks to {', '.join(result._fields)}")
    interface = {label: facts}
    if callable(result):
        interface[f"{label}()"] = parameters(result)
    for name in dir(result):
        if name.startswith("_") or name in inherited:
            continue
        member = inspect.getattr_static(result, name, None)
        on_class = name not in getattr(result, "__dict__", {})
        if on_class and (
            inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
        ):
            interface[f"{label}.{name}"] = parameters(getattr(result, name))
        else:
            facts.append(f"has {name}")
    return interface


def results():
    """One result of every kind, reached as a program would reach it."""
    x = sp.Function("x")
    reduction = dc.reduce("cubic")
    cycle, spectrum = reduction.cycle, reduction.spectrum
    trajectory = dc.simulate(cycle.system, np.linspace(0, 8, 5), cycle)
    entrainment = dc.entrain(reduction, {x: sp.sin(dc.theta)})
    states = entrainment.locked_states(0.01, 1)
    branches = entrainment.branches(0.01, (0.999, 1.001))
    coupling = dc.couple(reduction, {x: dc.other(x)(dc.t) - x(dc.t)})
    network = coupling.pair(0.01)
    pair_branches = coupling.branches("strength", (0.001, 0.002))
    noise = dc.noise(reduction, {x: 0.005})
    validation = dc.validate(reduction, {x: 0.001 * sp.sin(dc.t)}, duration=7, orders=[])
    cycle_branch = dc.continue_cycle("hutchinson", "r", (1.5, 1.8), modes=0, progress=False)
    return {
        "model": cycle.system.model,
        "parameters": cycle.system.parameters,
        "system": cycle.system,
        "trajectory": trajectory,
        "history": cycle.history(),
        "cycle": cycle,
        "spectrum": spectrum,
        "floquet mode": spectrum[1],
        "phase response": dc.phase_response(cycle),
        "reduction": reduction,
        "equations": reduction.equations(form="phase"),
        "reduced trajectory": reduction.simulate([0, 1], (0, 0)),
        "location": reduction.locate(cycle.history()),
        "track": reduction.track(trajectory),
        "validation": validation,
        "validation level": validation.levels[0],
        "entrainment": entrainment,
        "locked states": states,
        "locked state": states[0],
        "sensitivity": states[0].sensitivity(),
        "locked branches": branches,
        "locked branch": branches[0],
        "tongue": entrainment.tongue([0.01], (0.999, 1.001)),
        "nullclines": entrainment.nullclines(0.01, 1),
        "coupling": coupling,
        "locked pair": coupling.locked_states(0.001)[0],
        "pair branches": pair_branches,
        "pair branch": pair_branches.branches[0],
        "network": network,
        "network trajectory": network.simulate([0, 1], [0, 1]),
        "synchrony": network.synchrony(),
        "noise": noise,
        "noisy paths": noise.simulate([0, 1], seed=1),
        "cycle branch": cycle_branch,
        "special point": cycle_branch.special[0],
    }


def describe_file_errors():
    interface = {}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "foreign").write_text("This is no saved result.", encoding="utf-8")
        for name in ("missing", "foreign"):
            with pytest.raises(dc.DelayccError) as caught:
                dc.load(Path(folder, name))
            interface[f"loading a {name} file"] = error_bases(caught.type)
    return interface


def command_parser():
    """The parser that `delaycc` reads its arguments with."""
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
        ) as parse,
        pytest.raises(SystemExit),
    ):
        main([])
    return parse.call_args.args[0]


def describe_command(label, parser):
    facts = []
    interface = {label: facts}
    positional = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        for name in action.option_strings or [f"argument {positional.index(action)}"]:
            facts.append(f"{name} takes {1 if action.nargs is None else action.nargs} value(s)")
            if action.required:
                facts.append(name + REQUIRED)
            elif action.default is not argparse.SUPPRESS:
                facts.append(f"{name} defaults to {literal(action.default)}")
            if isinstance(action, argparse._AppendAction):
                facts.append(f"{name} can be repeated")
            if action.nargs != 0:
                facts += [f"{name} accepts {choice}" for choice in action.choices or ["any value"]]
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                interface |= describe_command(f"{label} {name}", command)
    return interface


def describe():
    """The facts about each part of the interface of the delaycc that is imported."""
    defined_in_limits = [
        name
        for name, value in vars(limits).items()
        if not name.startswith("_")
        and not inspect.ismodule(value)
        and getattr(value, "__module__", limits.__name__) == limits.__name__
    ]
    interface = describe_module(dc, dc.__all__)
    interface |= describe_module(dc.plot, dc.plot.__all__)
    interface |= describe_module(limits, defined_in_limits)
    for label, result in results().items():
        interface |= describe_result(label, result)
    return interface | describe_file_errors() | describe_command("$ delaycc", command_parser())


def breaches(pinned, current):
    """The changes that could stop a program which was written against `pinned`."""
    found = []
    for part, facts in pinned.items():
        if part not in current:
            found.append(f"{part} is gone")
            continue
        found += [f"{part}: no longer true: {fact}" for fact in facts if fact not in current[part]]
        if facts != ["is a class"]:
            added = [fact for fact in current[part] if fact not in facts]
            found += [f"{part}: now {fact}" for fact in added if fact.endswith(REQUIRED)]
    return found


def test_the_interface_of_the_release_is_kept():
    found = breaches(json.loads(FIXTURE.read_text(encoding="utf-8")), describe())
    assert not found, "\n".join(found)


@pytest.mark.parametrize("command", ["reduce", "simulate", "entrain", "sweep", "new"])
def test_an_abbreviation_of_the_release_still_means_its_flag(command):
    pinned = json.loads(FIXTURE.read_text(encoding="utf-8"))[f"$ delaycc {command}"]
    flags = {fact.split()[0] for fact in pinned if fact.startswith("--")}
    (commands,) = command_parser()._subparsers._group_actions
    actions = commands.choices[command]._option_string_actions

    def meaning(action):
        return action.dest, action.type, action.nargs, type(action)

    for flag in flags:
        for start in (flag[:length] for length in range(3, len(flag))):
            if sum(other.startswith(start) for other in flags) == 1:
                fits = [start] if start in actions else [o for o in actions if o.startswith(start)]
                assert [meaning(actions[o]) for o in fits] == [meaning(actions[flag])], start


@pytest.mark.parametrize(
    ("changed", "allowed"),
    [
        (lambda a, b=1, *, c=2: None, True),
        (lambda a, b=1, new=0, *, newer=0, c=2: None, True),
        (lambda a, new=0, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
        (lambda a, b=3, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda renamed, b=1, *, c=2: None, False),
        (lambda a, b=1: None, False),
    ],
)
def test_a_function_may_only_gain_optional_arguments(changed, allowed):
    pinned = {"f": parameters(lambda a, b=1, *, c=2: None)}
    assert (breaches(pinned, {"f": parameters(changed)}) == []) == allowed


@pytest.mark.parametrize(
    ("flags", "allowed"),
    [
        ({"--form": {"choices": "abc", "default": "a"}, "--new": {}}, True),
        ({"--form": {"choices": "ab", "default": "a"}, "--new": {"required": True}}, False),
        ({"--form": {"choices": "a", "default": "a"}}, False),
        ({"--form": {"choices": "ab", "default": "b"}}, False),
        ({"--renamed": {"choices": "ab", "default": "a"}}, False),
    ],
)
def test_a_command_may_only_gain_choices_and_optional_flags(flags, allowed):
    def command(flags):
        parser = argparse.ArgumentParser()
        for flag, settings in flags.items():
            parser.add_argument(flag, **settings)
        return describe_command("command", parser)

    pinned = command({"--form": {"choices": "ab", "default": "a"}})
    assert (breaches(pinned, command(flags)) == []) == allowed


if __name__ == "__main__":
    FIXTURE.write_text(json.dumps(describe(), indent=1, sort_keys=True) + "\n", encoding="utf-8")
    print(f"Pinned {Path(dc.__file__).parent} in {FIXTURE}")
