# Sourced by the three scripts. Paths in their arguments stay relative to the caller's directory.
set -euo pipefail
[ "${1:-}" = v1 ] || { echo "the first argument must be v1" >&2; exit 2; }
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=${INCBAB_PYTHON:-$root/.venv/bin/python}
