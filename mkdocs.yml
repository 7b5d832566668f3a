site_name: sqccqp_jax
theme: readthedocs
extra_css: [manual.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_labels: false
            heading_level: 3
            members_order: source
nav:
  - Start:
      - index.md
      - tutorial.md
  - Tasks:
      - modelling.md
      - cones.md
      - trees.md
      - cvxpy.md
      - torch.md
      - statuses.md
      - derivatives.md
      - analysis.md
      - control.md
      - operators.md
      - files.md
      - compiling.md
      - scale.md
      - accelerators.md
  - Reference:
      - api.md
      - glossary.md
      - primal_dual.md
      - method.md
      - benchmarks.md
      - architecture.md
      - kernels.md
      - bibliography.md
