#!/usr/bin/env bash
# Installs the package into .venv and runs the quick start.
set -euo pipefail
source "$(dirname "$0")/setup.sh" ""
python examples/quickstart.py "$@"
