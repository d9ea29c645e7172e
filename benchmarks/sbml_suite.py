"""Run the cases of the SBML Test Suite that are in a folder, and count those that are right.

    python benchmarks/sbml_suite.py FOLDER [CASE ...]

A case is a folder NNNNN with NNNNN-sbml-lXvY.xml, NNNNN-settings.txt and NNNNN-results.csv, as in
cases/semantic of sbmlteam/sbml-test-suite. Its file of the highest level is simulated at default
tolerances. It is right if every value meets |ours - theirs| <= absolute + relative * |theirs|.
"""

import argparse
import sys
import warnings
from collections import Counter
from pathlib import Path

import libsbml
import numpy as np

import delaycc as dc
from delaycc.model.readers.sbml.submodels import flattened, has_submodels


def settings_of(case):
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    pairs = (line.partition(":") for line in lines)
    return {key.strip(): value.strip() for key, _, value in pairs}


def names_in(text):
    return [name.strip() for name in text.split(",") if name.strip()]


def reported(run, file, settings):
    """The columns that the case asks for: each species as an amount or as a concentration."""
    document = libsbml.readSBMLFromFile(str(file))
    if has_submodels(document):
        document = libsbml.readSBMLFromString(flattened(document, file))
    model = document.getModel()
    columns = []
    for name in names_in(settings["variables"]):
        column = run[name]
        species = model.getSpecies(name)
        if species is not None:
            size = run[species.getCompartment()]
            if name in names_in(settings["amount"]) and not species.getHasOnlySubstanceUnits():
                column = column * size
            if name in names_in(settings["concentration"]) and species.getHasOnlySubstanceUnits():
                column = column / size
        columns.append(column)
    return np.column_stack(columns)


def verdict(case):
    """One of right, refused, failed and wrong, and the reason."""
    settings = settings_of(case)
    file = max(case.glob(f"{case.name}-sbml-l?v?.xml")).resolve()
    try:
        model = dc.load_model(file)
    except dc.DelayccError as error:
        return "refused", str(error).removeprefix(f"{file}: ")
    start = float(settings["start"])
    times = start + float(settings["duration"]) * np.arange(int(settings["steps"]) + 1) / int(
        settings["steps"]
    )
    try:
        ours = reported(dc.simulate(model, times), file, settings)
    except dc.DelayccError as error:
        return "failed", str(error)
    results = case / f"{case.name}-results.csv"
    theirs = np.loadtxt(results, delimiter=",", skiprows=1, ndmin=2)[:, 1:]
    tolerances = {"atol": float(settings["absolute"]), "rtol": float(settings["relative"])}
    close = np.isclose(ours, theirs, equal_nan=True, **tolerances)
    if close.all():
        return "right", ""
    row, column = np.argwhere(~close)[0]
    name = names_in(settings["variables"])[column]
    return "wrong", f"{name}({times[row]:g}) is {ours[row, column]:g}, not {theirs[row, column]:g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="the cases to run (default: all)")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dc.DelayccWarning)
    found = sorted(file.parent for file in arguments.folder.glob("*/*-settings.txt"))
    counts = Counter()
    for case in found:
        if case.name in arguments.cases or not arguments.cases:
            outcome, reason = verdict(case)
            counts[outcome] += 1
            if reason:
                print(f"{case.name} {outcome}: {reason}", flush=True)
    outcomes = ("right", "refused", "failed", "wrong")
    print(f"{counts.total()} cases:", ", ".join(f"{counts[kind]} {kind}" for kind in outcomes))
    return 1 if counts["wrong"] or counts["failed"] or not counts else 0


if __name__ == "__main__":
    sys.exit(main())
