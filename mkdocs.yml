site_name: jaxquad
site_description: Exact, batched, differentiable projection onto quadrics, in JAX.
site_dir: build/site
use_directory_urls: false # So that the site opens from the disk.
exclude_docs: "*.py*"
hooks: [docs/hooks.py]

nav:
  - Getting started: index.md
  - Concepts: concepts.md
  - Guides:
      - interface.md
      - methods.md
      - precision.md
      - training.md
      - shipping.md
      - scale.md
      - dispatch.md
      - recipes.md
      - quadproj.md
  - Notebooks:
      - notebooks/1_tour.md
      - notebooks/2_fitting.md
      - notebooks/3_learning_dispatch.md
      - notebooks/4_benchmark.md
      - notebooks/5_packing.md
  - Reference:
      - reference/jaxquad.md
      - reference/jaxquad.optax.md
      - reference/jaxquad.dispatch.md
      - reference/jaxquad.plot.md
  - Background:
      - method.md
      - kernel.md
      - benchmarks.md
      - paper.md
      - contributing.md
not_in_nav: examples/*

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "^__call__$", "^__and__$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
