site_name: jaxrna
site_description: Regularized nonlinear acceleration and Chebyshev acceleration in JAX
theme:
  name: material
  font: false
  features: [content.code.copy]
extra_css: [style.css]
nav:
  - index.md
  - optax.md
  - solvers.md
  - fixed-points.md
  - roots.md
  - linear.md
  - primal_dual.md
  - derivatives.md
  - nesting.md
  - chebyshev.md
  - recording.md
  - own-code.md
  - recipes.md
  - scaling.md
  - mathematics.md
  - benchmarks.md
  - migrating.md
  - api.md
  - contributing.md
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true}
hooks: [docs/hooks/equations.py, docs/hooks/notebooks.py]
exclude_docs: hooks/
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_source: false
