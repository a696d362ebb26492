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
  - Contents: contents.md
  - Start:
      - tutorial.md
      - gallery.md
      - choosing.md
      - troubleshooting.md
      - other-libraries.md
  - Bring a model:
      - models.md
      - inputs.md
      - external-solvers.md
      - Builders: builders.md
      - Random fields: fields.md
  - Choose what to estimate:
      - Quantiles and other statistics: statistics.md
      - Sobol' indices: sensitivity.md
      - Failure probabilities: failure-probabilities.md
      - posteriors.md
      - gradients.md
      - Estimates from data: from-data.md
  - Run at scale:
      - large-runs.md
      - performance.md
      - kernels.md
  - The methods and their papers:
      - multilevel.md
      - reuse.md
      - Quasi-Monte Carlo: qmc.md
      - multi-index.md
      - unbiased.md
      - Model ensembles: model-ensembles.md
      - calibration.md
      - bibliography.md
  - Reference:
      - reference.md
      - compatibility.md
      - record-format.md
      - architecture.md
      - contributing.md
