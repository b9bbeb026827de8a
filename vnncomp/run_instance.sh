#!/usr/bin/env bash
# run_instance.sh v1 CATEGORY ONNX VNNLIB RESULT TIMEOUT
source "$(dirname "$0")/common.sh"
# The harness may kill at TIMEOUT exactly, so answer a little before.
limit=$(LC_ALL=C awk -v t="$6" 'BEGIN { print (t > 3 ? t - 1.5 : t / 2) }')
"$python" -m incbab verify --result "$5" --timeout "$limit" -- "$3" "$4" >/dev/null || echo error >"$5"
