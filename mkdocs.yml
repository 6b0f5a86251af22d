site_name: polars-sketch
site_description: Mergeable stream sketches for Polars

# The site is built from the repository's root, so the same relative links work in the repository and on the site.
docs_dir: .
site_dir: site
exclude_docs: |
  /*
  !/README.md
  !/CHANGELOG.md
  !/CONTRIBUTING.md
  !/docs/
  !/examples/
  # The styles and scripts of the theme. Without this line the build passes, but the pages have no layout.
  !/assets/
  __pycache__/
use_directory_urls: false  # Links also work when the pages are opened as files.

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: README.md
  - Guides:
      - docs/installing.md
      - docs/porting.md
      - docs/choosing.md
      - docs/cube.md
      - docs/recipes.md
      - docs/large-data.md
      - docs/near-duplicates.md
      - docs/profiles.md
      - docs/command-line.md
      - docs/other-systems.md
      - docs/dtypes.md
  - docs/api.md
  - API reference:
      - docs/reference/index.md
      - docs/reference/distinct-counts.md
      - docs/reference/merging.md
      - docs/reference/sets.md
      - docs/reference/quantiles.md
      - docs/reference/frequencies.md
      - docs/reference/similarity.md
      - docs/reference/profiles.md
      - docs/reference/vectors.md
      - docs/reference/other-systems.md
      - docs/reference/streaming.md
      - docs/reference/cube.md
      - docs/reference/inspection.md
      - docs/reference/namespaces.md
  - docs/benchmarks.md
  - CHANGELOG.md
  - Development:
      - CONTRIBUTING.md
      - docs/architecture.md
      - docs/formats.md

theme:
  name: material
  font: false  # The site loads nothing from other hosts.
  features: [content.code.copy, navigation.expand, navigation.footer, navigation.indexes]
extra:
  generator: false
extra_css: [docs/site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - same-dir
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]  # The source is parsed and not imported, so the package need not be installed.
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
