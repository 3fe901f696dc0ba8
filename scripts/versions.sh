#!/usr/bin/env bash
# Runs the tests with the oldest and the newest supported releases, on Python 3.11 and 3.13.
#
#     scripts/versions.sh [ENVIRONMENT...] [arguments of pytest]
#
# The environments are floors-3.11, floors-3.13, newest-3.11 and newest-3.13; all four run if none
# is named. They need python3.11 and python3.13 on PATH, and several GB each. ENVIRONMENTS picks
# the folder that keeps them, which checkouts may share in turn. WORKERS is the number of processes.
set -euo pipefail
cd "$(dirname "$0")/.."
unset PYTHONDONTWRITEBYTECODE  # pip compiles nothing, so the first import has to.

chosen=()
while [[ "${1:-}" =~ ^(floors|newest)-3\.[0-9]+$ ]]; do
    chosen+=("$1")
    shift
done
[ ${#chosen[@]} -gt 0 ] || chosen=(floors-3.11 floors-3.13 newest-3.11 newest-3.13)

# Prints "name==floor" for each package named, from its "name>=floor" in pyproject.toml.
floors() {
    for package in "$@"; do
        grep -oE "\"$package>=[0-9.]+" pyproject.toml | sed 's/"//; s/>=/==/'
    done
}

# Prints what pip is asked for in an environment, beside the package itself.
requests() {
    if [[ "$1" == newest-* ]]; then
        echo --upgrade --upgrade-strategy=eager
        return
    fi
    floors torch lightning pyro-ppl arviz
    # No NumPy before 2.1 has wheels for Python 3.13.
    if [[ "$1" == *-3.1[12] ]]; then floors numpy; else echo numpy==2.1.0; fi
    # The oldest ArviZ cannot import a later Matplotlib, and the newest pandas is tested elsewhere.
    echo "matplotlib<3.11" "pandas<3"
}

# pip runs every time, so that the environment points at this checkout and "newest" stays true.
run() {
    local name="$1" venv="${ENVIRONMENTS:-.venv-versions}/$1"
    shift
    [ -x "$venv/bin/python" ] || "python${name#*-}" -m venv "$venv" || return
    local PATH="$(cd "$venv/bin" && pwd):$PATH"
    python -m pip install --quiet --no-compile --prefer-binary $(requests "$name") \
        --editable ".[test]" || return
    echo "== $name: $(python --version), testing $PWD"
    python -m pip list --format=freeze |
        grep -iE '^(torch|numpy|lightning|pyro.ppl|arviz|pandas|matplotlib|scipy)==' | xargs
    PYTHONPATH="$PWD" python -m pytest -q -n "${WORKERS:-2}" --dist worksteal "$@"
}

failed=()
for name in "${chosen[@]}"; do
    run "$name" "$@" || failed+=("$name")
done
if [ ${#failed[@]} -gt 0 ]; then
    echo "Failed: ${failed[*]}" >&2
    exit 1
fi
echo "Passed: ${chosen[*]}"
