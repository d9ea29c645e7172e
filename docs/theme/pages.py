"""The MkDocs hook that makes the home page from the README, and the reference from `__all__`."""

import inspect
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import delaycc

# Griffe, which reads the source for mkdocstrings, would show these properties as methods.
griffe.stdlib_decorators["delaycc.engine.arrays.cached"] = {"cached", "property"}

TITLES = {
    "functions": "Functions and symbols",
    "classes": "Models and results",
    "plot": "Plot functions",
    "exceptions": "Error classes",
}


def reference_pages() -> dict[str, str]:
    """The Markdown of each page. mkdocstrings replaces a line `::: name` with the docstring."""
    entries: dict[str, list[str]] = {page: [] for page in TITLES}
    for name in sorted(delaycc.__all__):
        value = getattr(delaycc, name)
        if value is delaycc.plot:
            entries["plot"] += [f"::: delaycc.plot.{plot}" for plot in sorted(value.__all__)]
        elif inspect.isclass(value) and issubclass(value, Exception):
            entries["exceptions"].append(f"::: delaycc.{name}\n    options: {{show_bases: true}}")
        elif value is delaycc.Model:
            # Users construct a model. The constructors of results are not shown.
            options = "options: {merge_init_into_class: true}"
            entries["classes"].insert(0, f"::: delaycc.{name}\n    {options}")
        elif inspect.isclass(value):
            entries["classes"].append(f"::: delaycc.{name}")
        else:
            entries["functions"].append(f"::: delaycc.{name}")
    return {page: "\n\n".join([f"# {title}", *entries[page]]) for page, title in TITLES.items()}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    root = Path(config.config_file_path).parent
    pages = {f"reference/api/{page}.md": text for page, text in reference_pages().items()}
    pages["index.md"] = (root / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    pages["CITATION.cff"] = (root / "CITATION.cff").read_text(encoding="utf-8")
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files
