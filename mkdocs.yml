site_name: hpc_heston
use_directory_urls: false  # so that the built pages also open from a folder
theme:
  name: mkdocs
  highlightjs: false  # it would load scripts from the network
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/american-put.md
      - tutorials/convergence-study.md
      - tutorials/option-chain.md
  - How-to guides:
      - how-to/install.md
      - how-to/price.md
      - how-to/reference-prices.md
      - how-to/books.md
      - how-to/calibrate.md
      - how-to/solve.md
      - how-to/post-processing.md
      - how-to/studies.md
      - how-to/checkpoints.md
      - how-to/cluster.md
      - how-to/develop.md
  - Reference:
      - reference/python.md
      - reference/commands.md
      - reference/quantlib.md
      - reference/job-file.md
      - reference/models.md
      - reference/contracts.md
      - reference/dates.md
      - reference/books.md
      - reference/quotes.md
      - reference/studies.md
      - reference/slurm.md
      - reference/file-format.md
  - Explanations:
      - discretisation.md
      - methods.md
      - error-control.md
      - solve-error.md
      - studies.md
      - closed-form.md
      - integral-equation.md
      - calibration.md
      - checkpoints.md
      - linear-solvers.md
      - kernels.md
      - performance.md
      - architecture.md
  - Papers:
      - papers.md
      - papers/sun-sheng.md
      - papers/company.md
      - papers/during-fournie.md
      - papers/fuster.md
