#!/usr/bin/env bash
# install_tool.sh v1
source "$(dirname "$0")/common.sh"
# The competition's images are bare, and give sudo without a password.
if ! "$root/scripts/find-python" &>/dev/null && command -v apt-get >/dev/null; then
  sudo -n sh -c 'apt-get update && apt-get install -y python3-venv python3-dev gcc' || true
fi
"$root/scripts/setup"
"$python" -m incbab_kernels.warm
