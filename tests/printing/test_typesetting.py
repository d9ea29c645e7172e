"""The reduced equations of every bundled model compile with pdflatex, and fit the page."""

import re
import shutil
import subprocess

import pytest
from plain_models import PLAIN_MODELS

import delaycc as dc

pytestmark = [
    pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed"),
    pytest.mark.filterwarnings("ignore:The first mode left out"),
]
CASES = [
    *((name, {}) for name in PLAIN_MODELS),
    ("gene", {"frame": "isostable", "order": 6}),
    ("her1", {"modes": 0}),
]


def complaints(source, folder):
    """What pdflatex says does not fit, or cannot be shown."""
    (folder / "page.tex").write_text(source, "ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, timeout=120, check=False)
    log = (folder / "page.log").read_text("latin-1")
    assert done.returncode == 0, log[-2000:]
    return re.findall(r"^(?:Overfull|Missing character).*", log, re.M)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), CASES)
def test_the_document_fits_the_page(name, options, tmp_path):
    assert complaints(dc.reduce(name, **options).latex(standalone=True), tmp_path) == []


def test_a_line_that_is_not_broken_would_be_noticed(tmp_path):
    source = dc.reduce("gene").latex(standalone=True)
    assert complaints(re.sub(r"(\\displaybreak\[0\])?\\\\\n&\\quad", "", source), tmp_path)
