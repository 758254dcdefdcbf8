site_name: econzoo
site_description: Bayesian econometric models for PyMC
theme:
  name: material
  font: false
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
            heading_level: 3
nav:
  - Choosing a model: index.md
  - Models:
      - Spatial frontier: frontier.md
      - Spatial IV: iv.md
      - Spatial panel: panel.md
      - Block-rate demand: block_rate.md
      - EASI demand: easi.md
  - Inputs:
      - Tables and formulas: tables.md
      - Weights: weights.md
      - Tariffs and welfare: tariffs.md
      - Priors: priors.md
  - Results:
      - Sampling and saving: sampling.md
      - Checking a fit: checks.md
      - Diagnostics: diagnostics.md
      - Studies: studies.md
  - Building on it:
      - Steps in your own model: steps.md
      - Mixtures in your own model: mixtures.md
      - Adding a paper: contributing.md
  - Evidence:
      - Benchmarks: benchmarks.md
      - Calibration: calibration.md
  - API reference: api.md
