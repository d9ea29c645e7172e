"""Print what users install with delaycc, each package at the lowest version that is declared."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["sweep"], *extras["dask"]):
    name, lowest = requirement.split(",")[0].split(">=")
    print(f"{name}=={lowest}")
