site_name: vrjax
site_description: Variance-reduced and importance-sampled optimisation of finite sums, in JAX
site_dir: build/site
use_directory_urls: false # so that the site opens from a folder too
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              warnings: false # a docstring lists only the arguments that need a word
            heading_level: 2
            inherited_members: true
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: true
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - install.md
  - Using it:
      - problems.md
      - streams.md
      - sweeps.md
      - sweep-recipes.md
      - optax.md
      - recipes.md
      - derivatives.md
      - scikit-learn.md
      - extending.md
  - Choosing:
      - choosing.md
      - methods.md
      - samplers.md
      - importance-sampling.md
  - Hardware:
      - accelerators.md
      - devices.md
  - Files and commands:
      - data.md
      - commands.md
  - Evidence:
      - performance.md
      - reproductions.md
  - Reference:
      - api/index.md
      - api/methods.md
      - api/samplers.md
      - api/optax.md
      - api/losses.md
      - api/tools.md
      - api/extending.md
  - architecture.md
