#!/usr/bin/env bash
# Builds the manual into site/, and fails on a broken link, anchor or formula.
# `scripts/docs.sh serve` shows it at http://127.0.0.1:8000 instead, with search, and follows edits.
set -euo pipefail
source "$(dirname "$0")/setup.sh" dev
# Material's notice is about MkDocs 2, which the docs extra does not admit.
export NO_MKDOCS_2_WARNING=1
[ "${1:-}" = serve ] || set -- build --strict "$@"
exec mkdocs "$@"
