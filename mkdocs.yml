site_name: ceopt-jax
theme:
  name: readthedocs
nav:
  - index.md
  - Tutorials:
      - install.md
      - choosing.md
      - fitting.md
      - constraints.md
      - tuning.md
      - control.md
  - Notebooks:
      - notebooks/quick_start.md
      - notebooks/hyperparameters.md
      - notebooks/many_problems.md
      - notebooks/voxel_map.md
      - notebooks/two_objectives.md
      - notebooks/pendulum_control.md
      - notebooks/paper_examples.md
      - notebooks/your_hardware.md
  - How to:
      - spaces.md
      - fitting-recipes.md
      - two-objectives.md
      - noise-and-memory.md
      - gradients.md
      - ask-tell.md
      - batches.md
      - accelerators.md
      - long-runs.md
      - plots.md
      - optuna.md
      - scipy.md
      - matlab.md
  - Reference:
      - api.md
      - status.md
      - defaults.md
      - limits.md
      - command-line.md
      - examples.md
      - quality.md
      - speed.md
      - changelog.md
  - Design:
      - methods.md
      - equations.md
      - architecture.md
hooks:
  - notebooks/to_pages.py
markdown_extensions:
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            filters: ["!^_", "!^tree_"]
validation:
  anchors: warn
