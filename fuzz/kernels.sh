#!/bin/sh
# Fuzzes kernels/cpu under ASan and UBSan. Needs clang.
# Usage: fuzz/kernels.sh [SECONDS [FOLDER]]; the folder keeps the corpus and any findings.
set -eu
folder=${2:-build/fuzz-kernels}
mkdir -p "$folder/corpus"
folder=$(cd "$folder" && pwd)

cd "$(dirname "$0")/../kernels/cpu"
clang -std=c11 -g -O2 -pthread -ffp-contract=off -fno-math-errno -fno-trapping-math \
    -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all -fno-sanitize-coverage=trace-cmp \
    -DFUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION -I. -o "$folder/fuzzer" \
    ../../fuzz/kernels.c avx2.c batch.c decoder.c file.c kept.c neon.c open.c points.c portable.c reduce.c runs.c stream.c \
    system.c -lm
exec nice "$folder/fuzzer" -max_total_time="${1:-600}" -max_len=2048 -len_control=0 -rss_limit_mb=2048 -timeout=10 \
    -print_final_stats=1 -artifact_prefix="$folder/" "$folder/corpus"
