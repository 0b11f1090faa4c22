site_name: lfgibbs_ray
use_directory_urls: false  # so that the site also opens from disk
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
theme:
  name: material
  font: false  # or each page would fetch one
  features: [content.code.copy, navigation.sections, navigation.footer]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            filters: ["!^_"]
            docstring_options: {warnings: false}
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Learn: [tutorial.md, choosing.md, examples.md, method.md]
  - Write a model: [models.md, rows.md, time.md, updates.md, state-space.md]
  - Use the answer: [results.md, trust.md]
  - Run it: [cli.md, store.md, clusters.md]
  - Look up: [reference.md, benchmarks.md, studies.md, releases.md, architecture.md]
