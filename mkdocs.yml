site_name: epiloop
site_description: Epidemic models in which people react to risk
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            extensions: [docs/generate.py:AsImported]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
hooks: [docs/generate.py]
exclude_docs: |
  *.py
  __pycache__/
  runs/
markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - Home: index.md
  - getting-started.md
  - Guides:
      - Estimate true totals: burden.md
      - Submit to a forecast hub: hubs.md
      - Track R, and forecast: tracker.md
      - Reproduce the paper: reproduce-nations.md
      - Write a model: writing-a-model.md
      - Fit a Vensim model: vensim.md
      - Prepare your data: data.md
      - Read next week's file: data-readings.md
      - Add evidence: evidence.md
      - Fit, and read the verdict: fitting.md
      - Set priors: priors.md
      - Use numpyro or a GPU: numpyro.md
      - Use a cluster: clusters.md
      - Read the report: report.md
      - Run scenarios: scenarios.md
      - Use the simulator: simulator.md
      - Validate: validation.md
  - Methods:
      - sampler.md
      - benchmarks.md
      - forecast-methods.md
      - nations.md
      - seirb.md
      - tradeoff.md
      - transfer.md
      - data-files.md
      - data-forms.md
      - data-repairs.md
  - Reference:
      - api.md
      - commands.md
      - file-formats.md
      - glossary.md
      - architecture.md
