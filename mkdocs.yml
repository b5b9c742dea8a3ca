site_name: jaxcr
site_description: Competing-risks analysis in Python, on JAX
use_directory_urls: false  # so that the site opens from a folder

theme:
  name: readthedocs
  highlightjs: false  # it would come from another host
  navigation_depth: 3
extra_css: [site/style.css]
hooks: [docs/site/links.py]
exclude_docs: |
  site/links.py
  __pycache__/

nav:
  - Home: README.md
  - Tutorial: tutorial.md
  - Guides:
      - estimands.md
      - formulas.md
      - files.md
      - figures.md
      - prediction.md
      - saved-models.md
      - parametric.md
      - constraints.md
      - penalties.md
      - effects.md
      - Follow-up that changes: follow-up.md
      - states.md
      - Trials, rates and recurring events: trials.md
      - planning.md
      - from-r.md
      - core.md
  - Reference:
      - Shared rules: reference.md
      - reference/functions.md
      - reference/results.md
      - reference/core.md
  - Background:
      - methods.md
      - validation.md
      - performance.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            members_order: source
            separate_signature: true
            line_length: 90
            show_labels: false
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            filters:
              - "!^_"
              - "!^(of|predictor|titled|with_title|fixed_seeds|with_numbers)$"  # shared by jaxcr's rooms, and not public
