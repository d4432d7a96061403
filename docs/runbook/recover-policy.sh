#!/usr/bin/env bash
# Brings back a fleet whose policy admits none of its nodes.
# shellcheck source=docs/runbook/fleet.sh
source "$(dirname "$0")/fleet.sh"
start_fleet

step "A policy that names the wrong image is refused, unless it is forced"
build_image wrong operator.key
write_policy v2.toml 2 operator.key wrong
careful-whisper policy sign v2.toml --key operator.key
refused careful-whisper publish v2.toml --to "$(address 0)"
careful-whisper publish v2.toml --to "$(address 0)" --force
eventually sees 0 operator.key 0

step "1. Versions only rise, so sign the last good policy again under a higher one"
refused careful-whisper publish v1.toml --to "$(address 0)"
sed 's/^version = 1$/version = 3/' v1.toml >v3.toml
careful-whisper policy sign v3.toml --key operator.key

step "2. Publish it to any node. Nodes take a signed policy even from one that they do not trust"
careful-whisper publish v3.toml --to "$(address 2)"
for vm in 0 1 2 3; do eventually sees "$vm" operator.key 3; done
careful-whisper peers --to "$(address 0)" --key operator.key
