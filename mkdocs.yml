site_name: tsjax
site_description: Atomic time scales in JAX
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/reference.py]
theme:
  name: material
  font: false
  palette: { primary: blue grey }
  features: [content.code.copy, navigation.sections, navigation.footer]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_source: false
            show_labels: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - The ideas: index.md
  - Walk-throughs: [study.md, laboratory.md, training.md]
  - Topics:
      - algorithms.md
      - real-clocks.md
      - clocks.md
      - faults.md
      - runs.md
      - steering.md
      - performance.md
  - Reference: [commands.md, api.md, formats.md, architecture.md]
