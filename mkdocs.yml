site_name: polars_het
strict: true
use_directory_urls: false  # so that it can be read from a folder
theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.tabs
    - search.highlight
    - search.suggest
  palette:
    primary: blue grey
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
plugins:
  - search:
      separator: '[\s\-,.:!=\[\]()"/]+'
hooks:
  - docs/reference/pages.py  # which also fills "Reference"
exclude_docs: |
  reference/*.py
  reference/*.toml
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Examples:
      - guide.md
      - examples/elasticities.md
      - examples/flights.md
      - examples/experiment.md
      - examples/event-study.md
      - examples/nightly.md
      - examples/nightly-sql.md
  - Manual:
      - Basics:
          - verbs.md
          - formulas.md
          - statuses.md
          - reports.md
      - Models:
          - margins.md
          - checks.md
          - spread.md
          - decisions.md
          - panels.md
          - counts.md
          - costs.md
          - instruments.md
          - windows.md
          - decay.md
      - Running it:
          - command.md
          - files.md
          - databases.md
          - frames.md
          - storage.md
          - partials.md
          - scoring.md
          - sql.md
          - spark.md
      - Look-up:
          - methods.md
          - coverage.md
          - equivalents.md
          - combinations.md
          - performance.md
  - Reference: []
  - Contributing:
      - architecture.md
      - sql-internals.md
