#!/usr/bin/env bash
# Installs the package into .venv and runs the tests. Arguments go to pytest, such as
# --slow, --native or --device cuda.
set -euo pipefail
source "$(dirname "$0")/setup.sh" dev
python -m pytest -q -n "${WORKERS:-2}" --dist worksteal "$@"
