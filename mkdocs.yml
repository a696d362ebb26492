site_name: jaxmlmc
site_description: Multilevel Monte Carlo in JAX, with error bars that hold
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__
not_in_nav: |
  examples/*
  *-table.md
hooks: [docs/hooks.py]
extra_css: [style.css]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, smart_dollar: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:Docstrings]
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            line_length: 100
            separate_signature: true
            show_bases: false
            show_root_heading: false
            show_root_toc_entry: false
            show_source: false
nav:
  - Home: index.md
  - Learn:
      - tutorial.md
      - gallery.md
      - choosing.md
      - other-libraries.md
  - Models:
      - models.md
      - inputs.md
      - Builders: builders.md
      - Random fields: fields.md
  - Methods:
      - multilevel.md
      - Statistics: statistics.md
      - Sobol' indices: sensitivity.md
      - gradients.md
      - Quasi-Monte Carlo: qmc.md
      - reuse.md
      - failure-probabilities.md
      - rare-events.md
      - posteriors.md
      - multi-index.md
      - unbiased.md
      - Model ensembles: model-ensembles.md
      - Estimates from data: from-data.md
  - Running:
      - gpu.md
      - large-runs.md
      - external-solvers.md
      - record-format.md
      - performance.md
      - calibration.md
  - Project:
      - reference.md
      - bibliography.md
      - architecture.md
      - kernels.md
      - contributing.md
