site_name: nabc_jax
site_dir: out/site
use_directory_urls: false  # so that it opens from the disk too
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

hooks: [experiments/site_pages.py]  # makes index.md, reference.md and the notebooks
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            docstring_options: {warnings: false}
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}

nav:
  - Home: index.md
  - first-fit.md
  - which-method.md
  - Tutorials:
      - Many people: many-people.md
      - Train once: train-once.md
      - A series and its forecast: nile.md
      - What if?: what-if.md
      - A wrong model: wrong-model.md
      - Another language: stored-table.md
      - Influenza: influenza.md
  - How to: [your-simulator.md, your-table.md, hierarchies.md, latent.md, statistics.md, summary-values.md, samplers.md, data-files.md, own-density.md, adding-a-test.md]
  - The output: [reading-the-output.md, diagnostics.md]
  - The method: [indirect.md, method.md, accuracy.md, speed.md]
  - Reference: [api.md, reference.md, command-line.md, file-formats.md, random.md, architecture.md]
  - glossary.md
