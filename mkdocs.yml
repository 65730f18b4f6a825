site_name: bgre-jax
site_description: Bayesian grouped random effects for panel data
theme:
  name: material
  font: false
exclude_docs: |
  *.py
nav:
  - index.md
  - install.md
  - tutorial.md
  - planning.md
  - Models:
      - models.md
      - smoothing.md
      - dlm.md
      - outcomes.md
      - cointegration.md
      - switching.md
      - knowledge.md
      - priors.md
  - Using a fit:
      - input.md
      - forecasts.md
      - coefficients.md
      - inference.md
      - convergence.md
      - plots-and-reports.md
      - saving.md
      - command-line.md
  - Comparing:
      - backtests.md
      - studies.md
      - own-study.md
      - gfe.md
      - gmm.md
  - Results:
      - accuracy.md
      - performance.md
      - replication.md
      - replication-tables.md
  - Building on it:
      - numpyro.md
      - extending.md
      - families.md
      - architecture.md
      - api.md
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
