site_name: schatten
site_dir: build/site
strict: true
hooks: [manual/hooks.py]
watch: [README.md, src]

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - choosing.md
      - report.md
      - glossary.md
  - Robust PCA:
      - robust-pca.md
      - arrays.md
      - options.md
      - measurements.md
      - tables.md
      - estimators.md
      - large-data.md
  - Tables:
      - clean.md
      - file-formats.md
  - Grids:
      - grids.md
  - Series:
      - series.md
  - Pictures:
      - video.md
      - alignment.md
      - inpainting.md
      - text-removal.md
  - Reference:  # the hooks add a page for each public name
      - Overview: reference.md
      - command-line.md
  - Background:
      - method.md
      - solvers.md
      - benchmarks.md
      - paper.md
      - architecture.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon: {logo: material/table-search}
  palette: {primary: blue grey, accent: deep orange}
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [theme/site.css]
extra:
  generator: false
  polyfills: [theme/iframe-worker.js]

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            extensions: [manual/docstrings.py]
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
