site_name: torch_gn
site_description: Gauss-Newton optimizers for PyTorch
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions: [tables, fenced_code, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 3
nav:
  - index.md
  - choosing.md
  - adamw.md
  - deep_learning.md
  - pinns.md
  - structure.md
  - constraints.md
  - shooting.md
  - closures.md
  - batches.md
  - fitting.md
  - lightning.md
  - libraries.md
  - Recipes:
      - recipes/index.md
      - recipes/deep_learning.md
      - recipes/control.md
      - recipes/limits.md
      - recipes/pinn.md
      - recipes/sensors.md
      - recipes/trajectory.md
      - recipes/learned_weights.md
      - recipes/h_equation.md
      - recipes/logistic_regression.md
      - recipes/robust_regression.md
      - recipes/path_planning.md
      - recipes/stochastic_equations.md
      - recipes/mlp_regression.md
  - performance.md
  - costs.md
  - architecture.md
  - contributing.md
  - troubleshooting.md
  - upgrading.md
  - api.md
