# Sourced by the other shell scripts: makes .venv with the package and the extras named in $1.
# TORCH picks the build, as in TORCH=torch==2.14.1; VENV picks the folder.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
VENV="${VENV:-.venv}"
wanted="$1 ${TORCH:-} $(cksum < pyproject.toml)"
[ -x "$VENV/bin/python" ] || "${PYTHON:-python3}" -m venv "$VENV"
if ! grep -qxF "$wanted" "$VENV/installed" 2>/dev/null; then
    "$VENV/bin/python" -m pip install --quiet "${TORCH:-torch==2.13.0}" --editable ".${1:+[$1]}"
    echo "$wanted" >> "$VENV/installed"
fi
PATH="$(cd "$VENV/bin" && pwd):$PATH"
