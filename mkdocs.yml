site_name: scpf-torch
site_dir: out/site
use_directory_urls: false

# The hook makes the README the first page, takes the order of the others from its links, and adds
# a page for each notebook and for each source file that a page links to.
hooks:
  - .ci/pages.py

validation:
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
