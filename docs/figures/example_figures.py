"""Draw the pictures of the worked examples, by running the code on their pages."""

import contextlib
import re
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    for page in sys.argv[1:] or ["example-her1.md", "example-jet-lag.md"]:
        blocks = re.findall(
            r"```python\n(.*?)```", (DOCS / "tutorial" / page).read_text("utf-8"), re.DOTALL
        )
        with contextlib.chdir(DOCS / "images"):
            exec("\n".join(blocks), {})
