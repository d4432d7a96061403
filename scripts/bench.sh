#!/usr/bin/env bash
# Reruns every benchmark behind docs/performance.md, which says what each needs.
set -euo pipefail
cd "$(dirname "$0")/.."
cargo bench --workspace --features careful-whisper-evidence/bench-peers --bench '*' --no-fail-fast
