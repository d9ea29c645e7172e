"""The example models that ship with the package. Listing them does not import SymPy."""

import ast
from pathlib import Path

# A model's file may be named without one of these suffixes. The first that fits is taken.
MODEL_SUFFIXES = (".py", ".xml", ".sbml", ".ant", ".antimony", ".ode")


def bundled_files() -> dict[str, Path]:
    """The file of each bundled model: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("[!_.]*.py"))}


def bundled_models() -> dict[str, str]:
    """The name of each bundled model, with one line on what it describes."""
    return {
        name: first_line(ast.get_docstring(ast.parse(path.read_bytes()))) or ""
        for name, path in bundled_files().items()
    }


def first_line(docstring: object) -> str | None:
    """The first line of a docstring, if there is one."""
    lines = docstring.strip().splitlines() if isinstance(docstring, str) else []
    return " ".join(lines[0].split()) if lines else None
