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
  - Tutorials:
      - tutorial-fit.md
      - tutorial-sweep.md
      - tutorial-loop.md
  - Guides:
      - problems.md
      - choosing.md
      - samplers.md
      - streams.md
      - sweeps.md
      - optax.md
      - recipes.md
      - importance-sampling.md
      - derivatives.md
      - extending.md
      - scikit-learn.md
      - accelerators.md
      - devices.md
      - data.md
      - commands.md
      - compatibility.md
  - Background:
      - methods.md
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
