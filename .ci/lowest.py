"""Print what users install with delaycc, each package at the lowest version that is declared."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
optional = [*extras["sweep"], *extras["dask"], *extras["antimony"]]
for requirement in (*project["dependencies"], *optional):
    name, lowest = requirement.split(",")[0].split(">=")
    print(f"{name}=={lowest}")
