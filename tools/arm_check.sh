#!/usr/bin/env bash
# Cross-compile the micro-kernels for 64-bit ARM, and check them against plain loops under QEMU.
# On Debian: apt-get install gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
set -euo pipefail
cd "$(dirname "$0")/.."

compiler=${CC:-aarch64-linux-gnu-gcc}
for program in "${compiler%% *}" qemu-aarch64; do
  command -v "$program" >/dev/null || { echo "$program is missing: see $0." >&2; exit 1; }
done
build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT

compile() { $compiler -std=gnu11 -O3 -ffp-contract=fast -Wall -Werror -I_ext "$@"; }
compile -DVECTOR=16 -DITEMSIZE=4 -DNAME=micro_16_float -c _ext/micro.c -o "$build/float.o"
compile -DVECTOR=16 -DITEMSIZE=8 -DNAME=micro_16_double -c _ext/micro.c -o "$build/double.o"
for real in float double; do
  compile -Dreal=$real tools/arm_check.c _ext/dispatch.c "$build"/*.o -static -lm -o "$build/check"
  qemu-aarch64 "$build/check"
done
