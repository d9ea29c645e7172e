"""The reader of models in Python files, with errors that show the user's line."""

import re
import traceback
from pathlib import Path

from delaycc.errors import DelayccError, LimitError, ModelError
from delaycc.model.model import Model, assemble, parts_of
from delaycc.model.readers.bundled import first_line
from delaycc.model.readers.python_source import is_installed, read_source, run_file
from delaycc.printing.names import listing

# A message quotes at most this many characters of a line, which may be a whole generated equation.
_LONGEST_QUOTE = 200
# Some slips fail in Python or SymPy before a Model sees them. Each pattern for the text of such
# an error has its advice.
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
        "A state must be a function, as in x = delaycc.states('x'). For a product, write *."
    ),
    r"^RecursionError": (
        "An expression is nested too deeply, or a function calls itself without end."
    ),
    r"name 't' is not defined": "Import time with: from delaycc import t.",
    r"invalid (non-printable )?character|null bytes": (
        "Retype the character. If it looks right in your editor, save the file as UTF-8."
    ),
}


def read_python(path: Path) -> Model:
    """The model that a Python file makes. The file's docstring describes it, by default."""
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
    return assemble(parts_of(model)._replace(description=description))


def _explain(error: BaseException, path: Path) -> str:
    """The innermost line of the user's files, the error, and advice if the slip is known."""
    text = _description(error)
    places = [(file, number) for file, number in _places(error) if _is_users_file(file, path)]
    if not places:
        return f"Cannot load {path}. {text}"
    file, number = places[-1]
    try:
        line = read_source(file).split("\n")[number - 1].strip()[:_LONGEST_QUOTE]
    except (OSError, IndexError):
        line = ""
    return f"{file}, line {number}:\n    {line}\n{text}"


def _description(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return "The file exits. Put that call under if __name__ == '__main__'."
    if isinstance(error, DelayccError):
        return str(error)
    message = error.msg if isinstance(error, SyntaxError) else str(error)
    text = f"{type(error).__name__}: {message}"
    for pattern, advice in _SLIPS.items():
        if re.search(pattern, text):
            return f"{advice}\n({text})"
    return text


def _places(error: BaseException) -> list[tuple[str, int]]:
    """The file and the line of each call that led to the error, with the innermost last."""
    places = [
        (frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    if isinstance(error, SyntaxError):
        places.append((error.filename or "", error.lineno or 0))
    return places


def _is_users_file(file: str, model_file: Path) -> bool:
    """Whether `file` is the model's file, or lies in its folder and belongs to no library."""
    if file == str(model_file):
        return True
    package = Path(__file__).resolve().parents[2]
    in_library = is_installed(file) or Path(file).is_relative_to(package)
    return Path(file).is_relative_to(model_file.parent) and not in_library
