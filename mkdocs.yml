site_name: scpf-torch
site_dir: out/site
use_directory_urls: false

nav:
  - Home: index.md
  - Installing: install.md
  - Tutorial: tutorial.md
  - Concepts: concepts.md
  - Guides:
      - models.md
      - kinds.md
      - extended.md
      - refit.md
      - examples.md
      - pyro.md
      - python.md
      - notebook.md
      - checks.md
      - tensorboard.md
      - fitting.md
      - studies.md
      - devices.md
      - input.md
      - formats.md
      - command-line.md
      - results.md
      - filters.md
      - smoothers.md
  - Built-in models:
      - drift.md
      - tracking.md
      - registration.md
      - cameras.md
      - slam.md
      - clutter.md
  - Reference:
      - Overview: api.md
      - reference/models.md
      - reference/objects.md
      - reference/sensors.md
      - reference/inference.md
      - reference/fitting.md
      - reference/data.md
      - reference/evaluation.md
      - reference/extend.md
  - Background:
      - mathematics.md
      - drift-method.md
      - paper.md
      - figures.md
      - architecture.md
      - contributing.md

# The hook adds the README, CONTRIBUTING.md, each notebook, and each source file that a page links to.
hooks:
  - .ci/pages.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [.ci/reference.py]
            # Docstrings describe related arguments together, as "a, b: ...".
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
