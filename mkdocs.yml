# The manual, which scripts/manual builds with Zensical.
site_name: jaxrel
site_description: Reliability and availability of power equipment and plants, exactly and by Monte Carlo simulation
site_dir: build/manual
use_directory_urls: false  # So that the pages also open from a folder.

theme:
  font: false  # The site loads nothing from other hosts.
  icon: {logo: lucide/activity}
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

extra_css: [manual.css]

nav:
  - Getting started:
      - Overview: index.md
      - tutorial.md
      - glossary.md
  - Guides to modelling:
      - recipes.md
      - supply.md
      - coupling.md
      - Operations: operations.md
      - safety.md
      - fault-trees.md
      - field-data.md
  - Guides to analysis:
      - sensitivity.md
      - importance.md
      - maintenance.md
      - large-simulations.md
      - markov.md
  - Reference:
      - model-format.md
      - events.md
      - stress-laws.md
      - data-files.md
      - measures.md
      - command.md
      - python.md
      - reference.md
      - limits.md
      - Changelog: changelog.md
  - How it works:
      - exact-methods.md
      - simulation.md
      - benchmarks.md
      - architecture.md
  - Studies:
      - fc-mcr.md
      - combined-cycle.md
      - converter.md
      - iea-26.md

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/reference.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false  # Like arguments share a line. tests/test_help.py checks them.
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
