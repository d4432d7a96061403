#!/bin/sh
# Seeds and runs fuzz targets, one after another, and prints how many inputs each tried.
#
#     fuzz/run.sh SECONDS [TARGET]...      all targets if none is named
#
# Needs cargo-fuzz and a C++ compiler. Stable Rust will do, as there is no sanitizer: overflow
# checks and assertions are on. EVIDENCE_DIR may name a folder of real evidence to add as seeds.
# A finding is saved in fuzz/artifacts/, and the exit status is then 1.
set -eu

seconds=${1:?usage: fuzz/run.sh SECONDS [TARGET]...}
shift
cd "$(dirname "$0")/.."
# The same versions as the product, with libFuzzer added.
cp Cargo.lock fuzz/
targets=${*:-$(cargo fuzz list)}
status=0
for target in $targets; do
    corpus=$PWD/fuzz/corpus/$target
    log=fuzz/artifacts/$target.log
    mkdir -p "$corpus" fuzz/artifacts
    if FUZZ_SEED_DIR=$corpus cargo fuzz run --sanitizer none --codegen-units 16 "$target" -- \
        -max_total_time="$seconds" -timeout=60 -print_final_stats=1 >"$log" 2>&1; then
        echo "$target: $(sed -n 's/^stat::number_of_executed_units: *//p' "$log") executions"
    else
        tail -n 40 "$log"
        echo "$target: failed; see $log"
        status=1
    fi
done
exit $status
