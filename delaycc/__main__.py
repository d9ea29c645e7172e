"""`python -m delaycc`."""

import sys

from delaycc.cli import run_as_program

if __name__ == "__main__":
    sys.exit(run_as_program())
