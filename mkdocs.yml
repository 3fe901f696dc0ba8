# scripts/docs.sh builds this site. It loads nothing from the network.
site_name: torch-hsmc
site_description: Differentiable particle filters, evidence estimation and multilevel filtering in PyTorch
use_directory_urls: false  # So the pages also open from the disk.
watch: [torch_hsmc, tests/fixtures/signatures.txt]

nav:
  - Home: index.md
  - Installing: installing.md
  - Tutorials:
      - Filter and fit a volatility model: tutorials/volatility.md
      - Train a proposal: tutorials/proposal.md
      - Compare models by their evidence: tutorials/evidence.md
      - Fit an epidemic simulator: tutorials/epidemic.md
  - Models:
      - models.md
      - distributions.md
      - simulators.md
  - Filtering:
      - filters.md
      - results.md
      - twisting.md
      - rao-blackwellisation.md
      - multilevel.md
  - Fitting and comparing:
      - training.md
      - maximum-likelihood.md
      - parameters.md
      - evidence.md
  - In practice:
      - engines.md
      - performance.md
      - limits.md
      - ecosystem.md
      - other-libraries.md
  - Going further:
      - extending.md
      - architecture.md
  - Reference:
      - Public names: api.md
      - torch_hsmc: api/torch_hsmc.md
      - conditional: api/conditional.md
      - distributed: api/distributed.md
      - distributions: api/distributions.md
      - gradients: api/gradients.md
      - models: api/models.md
      - moves: api/moves.md
      - multilevel: api/multilevel.md
      - parameters: api/parameters.md
      - plot: api/plot.md
      - proposals: api/proposals.md
      - resampling: api/resampling.md
      - schedules: api/schedules.md
      - training: api/training.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to light}
extra_css: [site.css]

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  # Only the signs that GitHub knows too.
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}

hooks: [scripts/docs_anchors.py, scripts/docs_formulas.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/docs_reference.py, scripts/docs_docstrings.py]
            filters: public
            members_order: alphabetical
            group_by_category: false
            show_if_no_docstring: true
            heading_level: 1
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            docstring_section_style: list
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            line_length: 80
