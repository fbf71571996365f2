site_name: ceopt-jax
theme:
  name: readthedocs
nav:
  - index.md
  - Guides:
      - choosing.md
      - status.md
      - spaces.md
      - noise-and-memory.md
      - gradients.md
      - ask-tell.md
      - batches.md
      - accelerators.md
      - long-runs.md
      - plots.md
      - command-line.md
      - install.md
  - Coming from:
      - matlab.md
      - scipy.md
  - Figures:
      - quality.md
      - speed.md
      - examples.md
  - Reference:
      - api.md
      - methods.md
      - limits.md
      - architecture.md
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
