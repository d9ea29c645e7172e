"""The MkDocs hook that turns LaTeX into MathML, which browsers typeset with no script."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

# pymdownx.arithmatex wraps a displayed formula in a div and \[ \], and others in a span and \( \).
FORMULA = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.DOTALL)
log = get_plugin_logger("mathematics")


def on_page_content(content: str, page: Page, **_: object) -> str:
    def typeset(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2]).strip()
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        # The converter copies a command that it does not know, with its backslash.
        if "\\" in mathml:
            log.warning(f"{page.file.src_uri} has an unknown LaTeX command in: {latex}")
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)
