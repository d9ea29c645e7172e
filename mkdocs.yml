site_name: delaycc
site_dir: build/site
# Links name their files, so the site can be read from the disk with no server.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: readthedocs
  # highlight.js would come from the network. Pygments colours the code at build time.
  highlightjs: false
extra_css: [theme/manual.css]
hooks: [docs/theme/pages.py, docs/theme/mathematics.py]

# `mkdocs build --strict` fails on each of these warnings.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_(?!_call__)"]
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

# index.md and the pages in reference/api are made by docs/theme/pages.py.
nav:
  - Home: index.md
  - Tutorial:
      - tutorial/tutorial.md
      - tutorial/example-her1.md
      - tutorial/example-jet-lag.md
      - tutorial/paper.md
  - How-to guides:
      - how-to/models.md
      - how-to/simulation.md
      - how-to/cycles.md
      - how-to/stiff.md
      - how-to/symmetry.md
      - how-to/import.md
      - how-to/xppaut.md
      - how-to/reduction.md
      - how-to/phases.md
      - how-to/pulses.md
      - how-to/entrainment.md
      - how-to/tongues.md
      - how-to/optimal.md
      - how-to/coupling.md
      - how-to/networks.md
      - how-to/noise.md
      - how-to/equilibria.md
      - how-to/bifurcations.md
      - how-to/studies.md
      - how-to/plots.md
      - how-to/report.md
      - how-to/code-export.md
      - how-to/saving.md
  - Reference:
      - reference/interface.md
      - reference/api/functions.md
      - reference/api/classes.md
      - reference/api/plot.md
      - reference/api/exceptions.md
      - reference/command-line.md
      - reference/errors.md
      - reference/kinds.md
      - reference/limits.md
      - reference/performance.md
      - reference/comparison.md
      - reference/architecture.md
  - Theory:
      - theory/theory.md
      - theory/frames.md
