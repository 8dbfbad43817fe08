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
  - Tutorial:
      - tutorial.md
  - How to:
      - watch.md
      - pipelines.md
      - monitor.md
      - frameworks.md
      - trainers.md
      - models.md
      - fine-tuning.md
      - promises.md
      - reports.md
      - score-files.md
      - training.md
      - studies.md
      - sweep-reports.md
      - config-files.md
      - clusters.md
      - upgrading.md
  - Explanation:
      - concepts.md
      - checks.md
      - statistics.md
      - architecture.md
      - glossary.md
  - Reference:
      - api.md
      - findings.md
      - formats.md
      - measurements.md
      - results.md
