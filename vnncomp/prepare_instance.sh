#!/usr/bin/env bash
# prepare_instance.sh v1 CATEGORY ONNX VNNLIB
# Compiles the kernels for this machine, CPU and GPU. It does not look at the instance.
source "$(dirname "$0")/common.sh"
"$python" -m incbab_kernels.warm
