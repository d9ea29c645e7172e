"""`python -m delaycc`."""

import sys

from delaycc.cli import main

if __name__ == "__main__":
    sys.exit(main())
