site_name: oed
site_description: Where to measure, for models given by partial differential equations
site_dir: build/site
use_directory_urls: false  # so that the pages open from the disk
exclude_docs: site.py
hooks: [docs/site.py]

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
  navigation_depth: 3

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

extra_css: [site.css]
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            extensions: [docs/site.py]
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            filters: ["!^_"]

nav:
  - index.md
  - Using it:
      - install.md
      - tutorial.md
      - site-files.md
      - problem-file.md
      - file-formats.md
      - jacobians.md
      - command.md
      - results.md
      - trust.md
      - inference.md
      - clusters.md
  - Real problems:
      - monitoring.md
      - structure.md
      - waves.md
  - Python:
      - python.md
      - api.md
      - hippylib.md
  - The papers:
      - goode.md
      - thesis.md
      - gradient-flow.md
      - adaptive-design.md
  - How it works:
      - methods.md
      - performance.md
      - architecture.md
