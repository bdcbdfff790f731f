site_name: xdims
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - coming-from.md
  - Guides:
      - guides/experiment-matrices.md
      - guides/clicks-sessions.md
      - guides/ecog.md
      - guides/signals.md
      - guides/behaviour.md
      - guides/nwb-and-matlab.md
      - guides/latent-models.md
  - Topics:
      - data-model.md
      - time.md
      - trials.md
      - schemas.md
      - plotting.md
      - scale.md
      - guarantees.md
      - performance.md
  - Reference:
      - api.md
      - cli.md
      - formats.md
      - recordings.md
      - pipelines.md
      - builtin-schemas.md
      - store-format.md
      - architecture.md
