#!/usr/bin/env bash
# Checks the native engine's C++: its format, and that each compiler at hand finds no fault in it.
set -euo pipefail
source "$(dirname "$0")/setup.sh" dev
sources=torch_hsmc/engines/native/cpp
clang-format --dry-run --Werror "$sources"/*
for compiler in g++ $(command -v clang++); do
    for real in float double; do
        for source in runtime backward; do
            "$compiler" -std=c++17 -O2 -march=native -Wall -Wextra -Werror -Wno-psabi \
                -fno-strict-aliasing -DHSMC_REAL="$real" -c -o /dev/null "$sources/$source.cpp"
        done
    done
done
