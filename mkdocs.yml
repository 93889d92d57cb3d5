# Zensical builds the manual from this; see scripts/docs.
site_name: jetcal
site_description: Jet calibration by numerical inversion
use_directory_urls: false # So that the pages also open from a folder.

theme:
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            # Keywords are added to signatures and docstrings when jetcal is imported.
            force_inspection: true
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - tutorial.md
  - Ideas:
      - method.md
      - choosing.md
      - thresholds.md
      - features.md
      - mass.md
      - distribution.md
      - paper.md
  - Use:
      - files.md
      - inputs.md
      - configuration.md
      - outputs.md
      - warnings.md
      - exports.md
      - atlas.md
      - batch.md
  - Python:
      - api.md
      - reference.md
  - Project:
      - performance.md
      - architecture.md
      - contributing.md
