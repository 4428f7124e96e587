site_name: jax_ngmres
site_description: Nonlinear GMRES optimization and acceleration in JAX
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            separate_signature: true
            line_length: 70  # wrapped by ruff
            heading_level: 3
            filters: ["!^_"]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Getting started:
      - index.md
      - methods.md
      - coming_from.md
  - Guides:
      - minimize.md
      - curve_fit.md
      - least_squares.md
      - equations.md
      - large.md
      - graphs.md
      - bounds.md
      - accelerate.md
      - cp.md
      - optax.md
      - differentiation.md
      - equilibrium.md
      - recipes.md
      - waiting.md
      - checkpoints.md
      - scale.md
  - Reference:
      - reference.md
      - troubleshooting.md
  - How it works:
      - algorithms.md
      - paper.md
      - benchmarks.md
      - contributing.md
