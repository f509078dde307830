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
        contents: ["tutorials/*.ipynb"]
      - section: Beyond the paper
        contents: ["beyond/*.ipynb"]
      - section: Reference
        contents: ["reference/*.ipynb"]
      - section: Internals
        contents:
          - section: Common
            contents: ["internals/common/*.ipynb"]
          - section: Numerics
            contents: ["internals/numerics/*.ipynb"]
          - section: Stating a problem
            contents: ["internals/statement/*.ipynb"]
          - section: Checks
            contents: ["internals/checks/*.ipynb"]
          - section: The search
            contents: ["internals/search/*.ipynb"]
          - section: The SDP
            contents: ["internals/sdp/*.ipynb"]
          - section: Run time
            contents: ["internals/runtime/*.ipynb"]
          - section: Files
            contents: ["internals/files/*.ipynb"]
          - section: Drawing
            contents: ["internals/drawing/*.ipynb"]
          - section: Reading logs
            contents: ["internals/readers/*.ipynb"]
          - section: Diagnosis
            contents: ["internals/diagnosis/*.ipynb"]
          - section: The explorer
            contents: ["internals/widget/*.ipynb"]
          - section: The command line
            contents: ["internals/commands/*.ipynb"]
          - section: The benchmark
            contents: ["internals/benchmark/*.ipynb"]
