# Read by `python -m tools.site`, and by Quarto for those who have it.
project:
  type: website
  output-dir: _docs

format:
  html:
    theme: default
    css: assets/styles.css
    toc: true
    toc-depth: 3

website:
  title: ddrci
  page-navigation: true
  navbar:
    search: true
  sidebar:
    style: docked
    collapse-level: 1
    contents:
      - text: Overview
        href: index.ipynb
      - text: I. Introduction
        href: 01_introduction.ipynb
      - section: II. Preliminaries
        contents: ["02*.ipynb"]
      - section: III. The problem
        contents: ["03*.ipynb"]
      - section: IV. The LMIs
        contents: ["04*.ipynb"]
      - section: V. The algorithms
        contents: ["05*.ipynb"]
      - section: VI. The example
        contents: ["06*.ipynb"]
      - section: Tutorials
        contents:
          - tutorials/your_own_log.ipynb
          - tutorials/servo_with_encoder.ipynb
          - tutorials/reckless_controller.ipynb
          - tutorials/compiled_loop.ipynb
          - tutorials/terminal_set.ipynb
          - tutorials/mpc_from_a_log.ipynb
          - tutorials/tube_mpc.ipynb
          - tutorials/nonlinear_pendulum.ipynb
      - section: Beyond the paper
        contents:
          - section: Stating a problem
            contents:
              - beyond/stating_a_problem.ipynb
              - beyond/runs_and_signals.ipynb
              - beyond/estimated_bounds.ipynb
              - beyond/memory.ipynb
              - beyond/slower_steps.ipynb
              - beyond/changing_plants.ipynb
              - beyond/polytope_algebra.ipynb
              - beyond/plants.ipynb
          - section: From a file
            contents:
              - beyond/read_log.ipynb
              - beyond/inspection.ipynb
              - beyond/solve_log.ipynb
              - beyond/next_experiment.ipynb
          - section: Finding a set
            contents:
              - beyond/solve.ipynb
              - beyond/gain_for.ipynb
              - beyond/largest_set.ipynb
              - beyond/set_for.ipynb
              - beyond/smallest_set.ipynb
              - beyond/controllable_set.ipynb
              - beyond/nominal.ipynb
          - section: Checking and using it
            contents:
              - beyond/certificate.ipynb
              - beyond/result.ipynb
              - beyond/laws.ipynb
              - beyond/plots.ipynb
              - beyond/controller.ipynb
              - beyond/safety_filter.ipynb
              - beyond/replay.ipynb
      - section: Reference
        contents:
          - reference/methods.ipynb
          - reference/limits.ipynb
          - reference/api.ipynb
          - reference/glossary.ipynb
          - reference/paper_to_code.ipynb
          - reference/command_line.ipynb
          - reference/errors.ipynb
          - reference/saved_results.ipynb
          - reference/matlab.ipynb
          - reference/benchmark.ipynb
          - reference/citing.ipynb
          - reference/contributing.ipynb
      - section: Internals
        contents:
          - section: Common
            contents: ["internals/common/*.ipynb"]
          - section: Geometry
            contents: ["internals/geometry/*.ipynb"]
          - section: Identification
            contents: ["internals/identify/*.ipynb"]
          - section: Stating a problem
            contents: ["internals/problem/*.ipynb"]
          - section: The proof
            contents: ["internals/proof/*.ipynb"]
          - section: Design
            contents: ["internals/design/*.ipynb"]
          - section: The SDP
            contents: ["internals/sdp/*.ipynb"]
          - section: The filters and the C
            contents: ["internals/filter/*.ipynb"]
          - section: Files
            contents: ["internals/files/*.ipynb"]
          - section: Drawing
            contents: ["internals/drawing/*.ipynb"]
          - section: Reading logs
            contents: ["internals/readers/*.ipynb"]
          - section: The explorer
            contents: ["internals/widget/*.ipynb"]
          - section: The command line
            contents: ["internals/commands/*.ipynb"]
          - section: The benchmark
            contents: ["internals/benchmark/*.ipynb"]
