site_name: bgre-jax
site_description: Bayesian grouped random effects for panel data
theme:
  name: material
  font: false
exclude_docs: |
  *.py
nav:
  - index.md
  - Getting started:
      - install.md
      - tutorial.md
      - input.md
      - command-line.md
      - saving.md
  - Forecasting:
      - planning.md
      - forecasts.md
      - backtests.md
      - plots-and-reports.md
  - Coefficients and groups:
      - coefficients.md
      - inference.md
      - convergence.md
      - gmm.md
      - gfe.md
  - Simulation and new models:
      - studies.md
      - numpyro.md
      - extending.md
      - families.md
  - The models:
      - models.md
      - smoothing.md
      - dlm.md
      - outcomes.md
      - cointegration.md
      - switching.md
      - knowledge.md
      - priors.md
  - Measured results:
      - accuracy.md
      - performance.md
      - replication.md
      - replication-tables.md
  - Reference:
      - api.md
      - architecture.md
validation:
  anchors: warn
markdown_extensions:
  - admonition
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            extensions: [docs/mathml.py]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            heading_level: 3
