site_name: unsmear
site_description: Unfolding for particle physics, with smooth responses and errors that cover
site_dir: output/site
strict: true
use_directory_urls: false  # so that the site also opens from a folder
exclude_docs: tools/
hooks: [docs/tools/site.py]

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  anchors: warn
  omitted_files: warn

nav:
  - index.md
  - Learn: [ideas.md, tutorial.md, walkthrough.md, choosing.md]
  - How to:
      - From ntuples: events.md
      - With corrections: corrections.md
      - From histograms: histograms.md
      - With coffea, Dask and batch jobs: scaling.md
      - From RooUnfold: roounfold.md
      - In two dimensions: two-dimensions.md
      - With channels and years: channels.md
      - With several observables: observables.md
      - To the paper: publishing.md
      - Add your own parts: extending.md
  - Reference:
      - command-line.md
      - python.md
      - estimators.md
      - unfolding.md
      - uncertainties.md
      - conventions.md
      - methods.md
  - Measurements: [accuracy.md, speed.md, paper.md]
  - Develop: [contributing.md, architecture.md]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
