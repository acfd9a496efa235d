site_name: plaza2
site_description: SDK and command line for Moscow Exchange's derivatives market (SPECTRA)
# So that the built site also opens from a folder, with no server. Only its search needs one.
use_directory_urls: false

theme:
  name: material
  # The site loads nothing from other hosts.
  font: false
  features:
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra:
  generator: false
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - tools/docs/outside_files.py
  - tools/docs/reference.py
watch: [plaza2, tools]

plugins:
  - search:
      lang: [en, ru]
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [dataclasses, tools/docs/signatures.py]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            line_length: 88
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      # The anchors that a git host makes, Cyrillic ones too.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Start:
      - index.md
      - Overview: overview.md
      - going-live.md
  - Guides:
      - guides/production.md
      - guides/closing-the-day.md
      - guides/orders.md
      - guides/strategy.md
      - guides/late-start.md
      - guides/captures.md
  - Ideas: concepts.md
  - Runbook: runbook.md
  - Reference:
      - Replication and the database:
          - replication.md
          - database.md
          - back-office.md
          - export.md
          - operations.md
          - windows.md
      - Trading:
          - trading-shell.md
          - trading.md
          - late-join.md
      - Market data:
          - feeds.md
          - captures.md
      - Programming:
          - python-api.md
          - simulator.md
          - schemes.md
      - Generated from the code:
          - reference/index.md
          - reference/commands.md
          - reference/settings.md
          - reference/metrics.md
          - Python:
              - reference/sessions.md
              - reference/back-office.md
              - reference/trading.md
              - reference/market.md
              - reference/feeds.md
              - reference/operations.md
              - reference/simulator.md
              - reference/schemes.md
              - reference/binding.md
              - reference/errors.md
      - The project:
          - performance.md
          - assumptions.md
          - certification.md
          - architecture.md
          - soak.md
          - contributing.md
  - По-русски:
      - Обзор: ru/overview.md
      - ru/going-live.md
      - ru/production.md
      - ru/closing-the-day.md
      - ru/orders.md
      - ru/runbook.md
