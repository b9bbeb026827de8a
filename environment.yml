# From the checkout: conda env create -f environment.yml
# torch's Linux wheel brings CUDA 13 and Triton. To use a GPU, it needs NVIDIA's driver 580 or later
# and a card of sm_75 or later. For older ones, see docs/install.md.
name: incbab
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - c-compiler # Triton builds its launchers with one
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[dev]
