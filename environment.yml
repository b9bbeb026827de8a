# For a CUDA machine, from the checkout: conda env create -f environment.yml
# torch's Linux wheel brings CUDA and Triton with it; the machine needs only NVIDIA's driver.
name: incbab
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[dev]
