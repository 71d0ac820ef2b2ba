site_name: hibsa-torch
theme: readthedocs
nav:
  - index.md
  - Training:
      - losses.md
      - constraints.md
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
          options:
            filters: ["!^_"]
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
