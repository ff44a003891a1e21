# For Zensical. The site keeps the layout of the repository, so that one link works in both. docs/site.py gathers its pages.
site_name: stackjax
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: math
          format: !!python/name:docs.site.typeset

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # one entry may describe several
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - stackjax: README.md
  - docs/index.md
  - docs/tutorial.md
  - docs/choosing.md
  - Guides:
      - docs/formats.md
      - docs/studies.md
      - docs/resuming.md
      - docs/clusters.md
      - docs/policies.md
      - docs/tasks.md
      - docs/camps.md
      - docs/polarization.md
      - docs/gradients.md
      - docs/fitting.md
      - docs/analysis.md
  - Notebooks:
      - notebooks/1_paper_experiment.md
      - notebooks/2_monte_carlo.md
      - notebooks/3_sensitivity_and_tuning.md
      - notebooks/4_real_network.md
      - notebooks/5_policies_under_noise.md
      - notebooks/6_from_data_to_a_decision.md
  - Reference:
      - docs/model.md
      - docs/cli.md
      - docs/stored.md
      - docs/glossary.md
      - CHANGELOG.md
  - API:
      - Overview: docs/api.md
      - reference/games.md
      - reference/solvers.md
      - reference/policies.md
      - reference/analysis.md
      - reference/studies.md
      - reference/files.md
      - reference/plots.md
  - Internals:
      - docs/solvers.md
      - docs/kernel.md
      - docs/architecture.md
      - docs/performance.md
      - CONTRIBUTING.md
