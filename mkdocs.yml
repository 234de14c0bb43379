site_name: bdl
site_description: Bayesian deep learning for PyTorch
use_directory_urls: false  # so that the pages also open from a disk
watch: [README.md, bdl]

nav:
  - Start:
      - Overview: index.md
      - choosing.md
      - gotchas.md
      - glossary.md
  - Tutorials:
      - tutorials/first-posterior.md
      - tutorials/lightning.md
      - tutorials/huggingface.md
      - tutorials/hierarchical.md
  - Networks:
      - Getting a posterior:
          - sampling.md
          - samplers.md
          - trained.md
      - Using it:
          - ensembles.md
          - likelihoods.md
          - checking.md
          - calibration.md
      - With other tools:
          - lightning.md
          - huggingface.md
          - sklearn.md
          - command-line.md
      - Larger runs:
          - scaling.md
          - devices.md
  - Statistical models:
      - Writing a model:
          - targets.md
          - pyro.md
          - data.md
          - models.md
      - Fitting it:
          - mcmc.md
          - variational.md
          - vis.md
          - laplace.md
          - inla.md
          - abc.md
          - own-method.md
      - Reading the result:
          - draws.md
          - troubleshooting.md
  - Measurements:
      - results.md
      - performance.md
  - API reference:
      - All packages: api/index.md  # tools/site/reference.py adds the packages
  - Internals:
      - architecture.md
      - formats.md

theme:
  name: material
  font: false  # the default fonts would come from the network
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to dark colours}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to light colours}
extra_css: [assets/site.css]

hooks:
  - tools/site/repository.py
  - tools/site/reference.py
  - tools/site/formulas.py

plugins:
  - search:
      separator: '[\s\-.,:()\[\]="]+'  # so that "SGHMC" finds bdl.optim.SGHMC
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            line_length: 88
            members: false  # tools/site/reference.py names them
            separate_signature: true
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
