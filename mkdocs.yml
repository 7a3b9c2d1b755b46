site_name: jaxmh
theme:
  name: material
  font: false
markdown_extensions:
  - tables
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences:
      custom_fences: [{name: math, class: math}]
hooks: [docs/mathml.py]
exclude_docs: |
  /mathml.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            filters: ["!^_"]
nav:
  - index.md
  - Tutorials:
      - tutorials/simulation.md
      - tutorials/image.md
      - tutorials/permeability.md
      - tutorials/map.md
      - tutorials/calibration.md
  - Simulating:
      - simulating.md
      - conventions.md
      - schemes.md
      - sampling.md
      - surfaces.md
      - images.md
      - media.md
      - transport.md
      - curves.md
      - gradients.md
      - geometry.md
      - composing.md
      - analysis.md
      - devices.md
  - Fitting:
      - calibration.md
      - biased.md
      - microscope.md
      - matching.md
      - command-line.md
      - files.md
  - Background:
      - methods.md
      - validation.md
      - speed.md
      - data.md
      - other-tools.md
  - api.md
  - contributing.md
