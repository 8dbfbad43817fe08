# Zensical builds the site from this file: make docs.
site_name: fdp-torch
site_description: Is your DP-SGD training as private as it claims?
site_dir: outputs/site
use_directory_urls: false
theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as on GitHub, Greek letters included.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_"]
nav:
  - Start: index.md
  - The path:
      - tutorial.md
      - training.md
      - studies.md
      - models.md
      - watch.md
      - concepts.md
  - Other ways in:
      - monitor.md
      - trainers.md
      - score-files.md
      - paper.md
  - Reference:
      - clusters.md
      - config-files.md
      - promises.md
      - canaries.md
      - findings.md
      - checks.md
      - statistics.md
      - measurements.md
      - formats.md
      - api.md
      - upgrading.md
