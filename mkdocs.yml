site_name: pyomo_wdn
site_description: Optimise water distribution networks in Pyomo, with proven bounds
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Overview: index.md
  - Input formats: input.md
  - Blocks: blocks.md
  - Solvers: solvers.md
  - Results: results.md
  - Command line: cli.md
  - Topics:
      - Sizing: sizing.md
      - Pareto fronts: pareto.md
      - Blending: blending.md
      - Hydraulics: hydraulics.md
      - Parallel work: parallel.md
  - API: api.md
  - Limits: limits.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
