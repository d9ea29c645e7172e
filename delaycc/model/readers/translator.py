"""The script that `libraries.translated` runs: `translator.py MODULE FILE`.

It writes flat.xml, or else refusal.txt, in the working folder. It does not import delaycc.
"""

import contextlib
import sys
from pathlib import Path

# No model within the stated limits needs this many bytes of memory.
_MEMORY = 4 * 2**30


def _from_antimony(file: str) -> str:
    import antimony

    text = Path(file).read_text("utf-8")
    if antimony.loadAntimonyString(text) < 0:
        raise ValueError(antimony.getLastError())
    flat: str | None = antimony.getSBMLString(antimony.getMainModuleName())
    if not flat:
        raise ValueError(antimony.getLastError())
    return flat


def _flattened(file: str) -> str:
    import libsbml

    document = libsbml.readSBMLFromFile(str(Path(file).resolve()))
    document.getErrorLog().clearLog()
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    options.addOption("abortIfUnflattenable", "none")
    status = document.convert(options)
    errors = [document.getError(k) for k in range(document.getNumErrors())]
    # The last paragraph of a message is about this file, and the others state the rule.
    causes = [
        error.getMessage().strip().rpartition("\n")[2]
        for error in errors
        if error.isError() or error.isFatal()
    ]
    if status != libsbml.LIBSBML_OPERATION_SUCCESS or causes:
        raise ValueError(f"libsbml cannot flatten its submodels. {' '.join(causes[:3])}")
    flat: str = libsbml.writeSBMLToString(document)
    return flat


def main(module: str, file: str) -> None:
    """Translate one file."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY, _MEMORY))
    try:
        flat = _from_antimony(file) if module == "antimony" else _flattened(file)
    except ValueError as error:
        Path("refusal.txt").write_text(str(error), "utf-8", errors="replace")
    else:
        Path("flat.xml").write_text(flat, "utf-8", errors="replace")


if __name__ == "__main__":
    main(*sys.argv[1:])
