#!/usr/bin/env bash
# Installs the package and its peers into .venv-benchmark and times them. See --help for options.
# JAX picks that library's build, as in JAX='jax[cuda13]==0.10.2' with --device cuda.
set -euo pipefail
caller="$PWD"
VENV="${VENV:-.venv-benchmark}"
source "$(dirname "$0")/setup.sh" ""
peers=("${JAX:-jax==0.10.2}" cuthbert==0.1.1 blackjax==1.7.1 joblib numba pandas polars scikit-learn)
peers+=(cloudpickle xarray matplotlib)
# These ask for an older NumPy or a newer Python than they need.
overpinned=(particles==0.4 pydpf==1.2.3 pypomp==1.2.0)
if ! grep -qxF "${peers[*]} ${overpinned[*]}" "$VENV/installed"; then
    python -m pip install --quiet "${peers[@]}"
    python -m pip install --quiet --no-deps --ignore-requires-python "${overpinned[@]}"
    echo "${peers[*]} ${overpinned[*]}" >> "$VENV/installed"
fi
script="$PWD/scripts/benchmark.py"
cd "$caller"
exec python "$script" "$@"
