"""The optional libraries that read SBML and Antimony, and running them where they do no harm.

They are native code, which a malformed file can crash or send into a loop. So the two steps whose
input cannot be checked beforehand run in a process of their own.
"""

import importlib
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from delaycc import limits
from delaycc.errors import LimitError, MissingExtraError, ModelError

# Each module has the name of its package, and of the extra that installs it.
_EXTRAS = {"libsbml": ("python-libsbml", "sbml"), "antimony": ("antimony", "antimony")}


def library(module: str, extra: str | None = None) -> Any:
    """An optional module. If it is missing, the error says to install `extra`, or its usual one."""
    package, usual = _EXTRAS[module]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"Reading this file needs {package}, which cannot be imported ({error}). "
            f'Run: pip install "delaycc[{extra or usual}]"'
        ) from None


def translated(module: str, folder: Path, file: str) -> str:
    """The flat SBML that a library makes of a file, in a scratch folder with all that it names."""
    script = Path(__file__).with_name("translator.py")
    # The option -P keeps the script's folder, whose files have common names, from the imports.
    command = [sys.executable, "-P", str(script), module, file]
    search = os.pathsep.join(os.path.abspath(entry) for entry in sys.path if entry)
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": search},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=limits.LIBRARY_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise LimitError(
            f"{module} did not finish in the limit of {limits.LIBRARY_SECONDS} seconds. "
            "Use a smaller model, or export it as SBML without submodels."
        ) from None
    refusal, result = folder / "refusal.txt", folder / "flat.xml"
    if refusal.exists():
        raise ModelError(" ".join(refusal.read_text("utf-8", errors="replace").split()))
    if done.returncode != 0 or not result.exists():
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ModelError(
            f"{module} failed on it ({last or f'exit status {done.returncode}'}). Look for a "
            "formula or a submodel that refers to itself, or is nested very deeply."
        )
    advice = "With its submodels written out, it is too large."
    limits.require(result.stat().st_size, limits.FILE_BYTES, "bytes of SBML", advice)
    return result.read_text("utf-8", errors="replace")
