site_name: jaxtree
site_description: Fast, differentiable option pricing on trees, in JAX
site_dir: build/site
hooks: [tools/hooks.py]
watch: [README.md, jaxtree]

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/batch.md
      - tutorials/calibrate.md
      - tutorials/train.md
      - tutorials/risk.md
      - tutorials/trees.md
  - Manual:
      - contracts.md
      - methods.md
      - calibration.md
      - scenarios.md
      - risk.md
      - jax.md
      - files.md
      - extending.md
      - benchmarks.md
      - architecture.md
  - API: # the hook adds a page for each of its sections
      - api.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    primary: teal

extra_css: [site.css]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-.,()]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            heading_level: 2
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
