name: incbab
# Ubuntu Server 24.04. The organisers list the images that they accept each year.
ami: ami-0aff18ec83b712f05
scripts_dir: vnncomp
manual_installation_step: false
run_installation_script_as_root: false
run_post_installation_script_as_root: false
run_toolkit_as_root: false
description: >
  incbab verifies neural networks by batched branch and bound, over input boxes and ReLU phases.
  It bounds with CROWN and its alpha and beta variants, checks each bound again in float64, and
  replays each counterexample in onnxruntime. It needs no solver licence.
