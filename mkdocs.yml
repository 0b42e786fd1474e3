site_name: hybrida
site_description: Differentiable data assimilation in PyTorch
strict: true
use_directory_urls: false  # so that site/index.html can be read without a server

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.indexes, navigation.footer]

nav:
  - Start: index.md
  - From a file to a forecast: python.md
  - How the default chooses: default.md
  - Concepts and shapes: concepts.md
  - Physical models: models.md
  - Methods:
      - methods/index.md
      - Kalman: methods/kalman.md
      - Ensemble: methods/ensemble.md
      - Variational: methods/variational.md
      - Particle: methods/particle.md
      - Inverse problems: methods/inverse.md
      - Parameters with the state: methods/augmentation.md
      - Diagnostics: diagnostics.md
  - Learning:
      - Learning dynamics: learning.md
      - Learners: learners.md
      - Hybrid, sparse and stiff models: hybrids.md
      - Fields: fields.md
  - Your own work:
      - Your own data: data.md
      - Real records: real-records.md
      - Your own model: own-model.md
      - The command line: configuration.md
      - Sweeps and wandb: tracking.md
      - Runs: runs.md
  - Scaling:
      - Speed: speed.md
      - Large systems: scaling.md
      - Clusters and GPUs: cluster.md
  - Results:
      - results/index.md
      - Kalman and particle: results/kalman_particle.md
      - Ensemble: results/ensemble.md
      - Variational: results/variational.md
      - Inverse problems: results/inverse.md
      - Quasi-geostrophic ocean: results/ocean.md
      - Learning: results/learning.md
      - The default: results/default.md
      - Hybrid and sparse models: results/hybrids.md
      - Real records: results/real.md
      - Self-tuning: results/self-tuning.md
      - Fields: results/fields.md
      - Reading files: results/data.md
      - Scaling: results/scaling.md
      - Speed: results/speed.md
  - API reference:  # docs/api/pages.py writes all but the first
      - api/index.md
      - api/calls.md
      - api/systems.md
      - api/kalman.md
      - api/ensemble.md
      - api/variational.md
      - api/particle.md
      - api/inverse.md
      - api/wrappers.md
      - api/models.md
      - api/surrogates.md
      - api/learning.md
      - api/scores.md
      - api/data.md
  - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/api/pages.py]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warnings: false}  # one entry may describe several arguments
