site_name: nhsurv
theme:
  name: material
  font: false
exclude_docs: |
  *.py
validation:
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Guides:
      - guides/data.md
      - guides/regression.md
      - guides/predictions.md
      - guides/choosing.md
      - guides/checking.md
      - guides/uncertainty.md
      - guides/long-term.md
      - guides/grouped.md
      - guides/competing.md
      - guides/reliability.md
      - guides/distributions.md
      - guides/estimators.md
      - guides/saving.md
  - Case studies:
      - cases/trial.md
      - cases/fleet.md
      - cases/paper.md
  - families.md
  - limits.md
  - method.md
  - calibration.md
  - performance.md
  - translation.md
  - papers.md
  - api.md
  - contributing.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
