"""Loading a model file, with errors that show the user's line."""

import os
import re
import traceback
from pathlib import Path

from delaycc.errors import DelayccError, LimitError, ModelError
from delaycc.model.model import Model, assemble, parts_of
from delaycc.model.readers.bundled import bundled_files, bundled_models, first_line
from delaycc.model.readers.python_source import is_installed, read_source, run_file
from delaycc.printing.names import listing, suggestion

__all__ = ["bundled_models", "load_model"]

# Slips that fail in Python or SymPy before a Model sees them: the error's text, and the advice.
_SLIPS = {
    r"for \^:": "Write a power as **, not ^.",
    r"'(FunctionClass|SingletonRegistry|function|AssumptionKeys)'": (
        "A name here is a function, perhaps one of SymPy's (gamma, beta, S, N, Q). "
        "If it is a parameter, define it, as in gamma = sympy.Symbol('gamma')."
    ),
    r"UndefinedFunction|SympifyError: \w+$": (
        "A state is used without its time. Write x(t), not x."
    ),
    r"ufunc|Cannot convert expression to float|Cannot convert symbols to int": (
        "A function from numpy or math cannot take a symbol. Use SymPy's: sympy.sin, sympy.exp."
    ),
    r"truth value of Relational": (
        "Python's if, and, or, min and max cannot decide on a symbol. "
        "Use sympy.Piecewise((a, x(t) > 0), (b, True)), sympy.Min or sympy.Max."
    ),
    r"'Symbol' object is not callable": (
        "A state must be a function, as in x = sympy.Function('x'). For a product, write *."
    ),
    r"name 't' is not defined": "Import time with: from delaycc import t.",
    r"invalid (non-printable )?character|null bytes": (
        "Retype the character. If it looks right in your editor, save the file as UTF-8."
    ),
}


def load_model(path_or_bundled_name: str | os.PathLike[str]) -> Model:
    """The model in a Python file, or the bundled model of that name.

    The file is run, as by `import`. If it makes several models, the one named `model` is taken.
    """
    path = _locate(path_or_bundled_name)
    try:
        module = run_file(path)
    except (Exception, SystemExit) as error:
        kind = LimitError if isinstance(error, LimitError) else ModelError
        raise kind(_explain(error, path)) from None
    models = {name: value for name, value in vars(module).items() if isinstance(value, Model)}
    if not models:
        raise ModelError(
            f"{path} holds no Model. Add model = Model(...) at its top level, outside any "
            "function and any test of __name__."
        )
    if "model" not in models and len(set(models.values())) > 1:
        raise ModelError(
            f"{path} holds several models ({listing(models)}). Name the one to use `model`."
        )
    model = models.get("model") or next(iter(models.values()))
    description = model.description or first_line(module.__doc__)
    return assemble(parts_of(model)._replace(name=model.name or path.stem, description=description))


def _locate(source: object) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise ModelError(
            f"Expected the path of a model file or a bundled name, not a {type(source).__name__}."
        )
    name, bundled = os.fsdecode(source), bundled_files()
    if name in bundled:
        return bundled[name]
    path = os.path.expanduser(name)
    for candidate in (path, path + ".py"):
        if os.path.isfile(candidate):
            return Path(candidate).resolve()
    if os.path.isdir(path):
        raise ModelError(f"{name} is a folder. Name the model's .py file.")
    raise ModelError(
        f"There is no file {name}, and no bundled model of that name. "
        f"Among the bundled models: {suggestion(Path(name).stem, bundled)}"
    )


def _explain(error: BaseException, path: Path) -> str:
    """The innermost line of the user's own files, the error, and advice if the slip is known."""
    package = Path(__file__).resolve().parents[2]
    places = [
        (frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    text = str(error)
    if isinstance(error, SyntaxError):
        places.append((error.filename or "", error.lineno or 0))
        text = error.msg
    own = [
        (file, line)
        for file, line in places
        if file == str(path)
        or (
            Path(file).is_relative_to(path.parent)
            and not (is_installed(file) or Path(file).is_relative_to(package))
        )
    ]
    if isinstance(error, SystemExit):
        text = "The file exits. Put that call under if __name__ == '__main__'."
    elif not isinstance(error, DelayccError):
        text = f"{type(error).__name__}: {text}"
        advice = [fix for pattern, fix in _SLIPS.items() if re.search(pattern, text)]
        text = f"{advice[0]}\n({text})" if advice else text
    if not own:
        return f"Cannot load {path}. {text}"
    file, number = own[-1]
    try:
        line = read_source(file).split("\n")[number - 1].strip()[:200]
    except (OSError, IndexError):
        line = ""
    return f"{file}, line {number}:\n    {line}\n{text}"
