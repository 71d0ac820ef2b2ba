site_name: hibsa-torch
theme:
  name: material
  font: false  # so that the site needs no network
  features: [content.code.copy, navigation.footer, toc.integrate]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
nav:
  - index.md
  - first-run.md
  - Gallery:
      - gallery/worst_group_vision.md
      - gallery/text_mixture.md
      - gallery/fair_adult.md
      - gallery/kl_budget.md
      - gallery/physics_informed.md
      - gallery/pruning.md
      - gallery/adversarial_training.md
      - gallery/gan.md
      - gallery/filter_design.md
      - gallery/learning_through_a_solver.md
      - gallery/robust_mnist.md
      - gallery/wireless_design.md
      - gallery/why_descent_ascent_circles.md
  - Training:
      - losses.md
      - constraints.md
      - two-players.md
      - training-stacks.md
      - trainers.md
      - huggingface.md
      - checkpoints.md
      - migrating.md
      - optimizer.md
      - tuning.md
  - Solving:
      - solvers.md
      - problems.md
      - mnist.md
  - Measurements:
      - benchmarks.md
      - reproduction.md
  - Reference:
      - api.md
      - reference.md
      - paper.md
      - internals.md
      - solver-method.md
      - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # Several arguments may share one description, and the examples are doctests.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
