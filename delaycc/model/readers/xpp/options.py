"""The options on an @ line. Few of them bear on the equations."""

import re

from delaycc.errors import ModelError
from delaycc.model.readers.xpp.lines import Line

# XPPAUT knows an option by how it starts, so "bounds" is "bound".
_WINDOWS = (
    "xp yp zp xlo xhi ylo yhi xmin xmax ymin ymax zmin zmax axes phi theta nplot lt colormap but "
    "back small big forecolor mwcolor dwcolor grads width height bell runnow quiet logfile output "
    "plotfmt ps_ xnc ync smc umc nmesh dfgrid dfdraw ncdraw multiwin simplot xlabel ylabel zlabel "
    "colorvia colorize colorlo colorhi tutorial s1 s2 s3 slo shi"
)
_SOLVERS = (
    "total dt njmp nout trans bound maxstor tol atol meth vmaxpts jac_eps newt_ band seed rand "
    "autoeval poi range stoch postprocess hist spec"
)
_AUTO = "ntst nmax npr ncol ds parmin parmax normmin normmax epsl epsu epss auto sec uz"
_IGNORED = tuple(f"{_WINDOWS} {_SOLVERS} {_AUTO} tor_per".split())


def option(name: str, value: str, line: Line) -> str | None:
    """The name "delay" or "t0", for an option that the model needs. Another gives None."""
    name = name.lower()
    for needed in ("delay", "t0"):
        if name.startswith(needed):
            return needed
    if name.startswith("meth") and re.match("[d0]", value.lower()):
        raise ModelError(
            f"meth={value} makes this a map in discrete time, which is not supported. "
            "Only differential equations are read."
        )
    if name.startswith("dll_"):
        raise ModelError(f"{name} loads compiled code, which is not supported. Write its formulas.")
    if name.startswith("fold"):
        line.warn(
            "fold",
            f"fold={value} is not applied, so the angle keeps growing. That changes nothing else "
            "if the equations are periodic in it.",
        )
    elif not name.startswith(_IGNORED):
        line.warn(name, f"the option {name} is not known, and has no effect.")
    return None
