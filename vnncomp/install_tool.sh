#!/usr/bin/env bash
# install_tool.sh v1
source "$(dirname "$0")/common.sh"
"$root/scripts/setup"
"$python" -m incbab_kernels.warm
