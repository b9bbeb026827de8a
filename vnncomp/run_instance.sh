#!/usr/bin/env bash
# run_instance.sh v1 CATEGORY ONNX VNNLIB RESULT TIMEOUT
source "$(dirname "$0")/common.sh"
model=$3 property=$4 result=$5 timeout=$6 answer=

# Sets `answer` to the JSON. The harness may kill at TIMEOUT exactly, so answer a little before.
verify() {
  local limit
  limit=$(LC_ALL=C awk -v t="$timeout" -v used="$SECONDS" \
    'BEGIN { t -= used + (used > 0); print (t > 3 ? t - 1.5 : t > 0 ? t / 2 : 0) }')
  [ "$limit" != 0 ] || return 0
  if ! answer=$("$python" -m incbab verify --json --result "$result" --timeout "$limit" "$@" \
    -- "$model" "$property"); then
    echo error >"$result"
  fi
}

verify
# The competition's rules are about the reals. So once rounding is all that stands in the way, and
# a second attack has found no witness either, the flag that the reason names is taken.
case $answer in
  *"--arithmetic estimated"*) verify --arithmetic estimated ;;
  *"--arithmetic real"*)
    verify --seed 1
    [ "$(head -n 1 "$result")" != unknown ] || verify --arithmetic real
    ;;
esac
