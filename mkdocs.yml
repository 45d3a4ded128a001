site_name: polars_het
strict: true
theme:
  name: mkdocs
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
            show_submodules: false
nav:
  - Home: index.md
  - Guide: guide.md
  - Manual:
      - verbs.md
      - combinations.md
      - formulas.md
      - statuses.md
      - decisions.md
      - counts.md
      - instruments.md
      - storage.md
      - panels.md
      - windows.md
      - reports.md
      - frames.md
      - sql.md
      - spark.md
  - Reference:
      - api.md
      - methods.md
      - equivalents.md
      - performance.md
  - Contributing:
      - architecture.md
      - sql-internals.md
