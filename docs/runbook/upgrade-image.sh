#!/usr/bin/env bash
# Moves a fleet to a new image, with two published policies.
# shellcheck source=docs/runbook/fleet.sh
source "$(dirname "$0")/fleet.sh"
start_fleet

step "1. Admit the new image beside the old"
build_image two operator.key
write_policy v2.toml 2 operator.key one two
careful-whisper policy diff v1.toml v2.toml --to "$(address 0)" --key operator.key
careful-whisper policy sign v2.toml --key operator.key
careful-whisper publish v2.toml --to "$(address 0)" --wait

step "2. Replace the VMs, one at a time"
for vm in 0 1 2 3; do
    destroy "$vm"
    boot "$vm" two
    eventually sees "$vm" operator.key 3
done

step "3. See that no live node still runs the old image, and drop it"
write_policy v3.toml 3 operator.key two
careful-whisper policy sign v3.toml --key operator.key
cuts_off_nobody() { careful-whisper publish v3.toml --to "$(address 0)" --dry-run --json | jq -e '.impact.lose == []'; }
eventually cuts_off_nobody
careful-whisper publish v3.toml --to "$(address 0)" --wait
for vm in 0 1 2 3; do eventually sees "$vm" operator.key 3; done

step "The old image is now refused"
boot 4 one
old=$(careful-whisper status --to "$(address 4)" --key operator.key --json | jq -r .id)
eventually grep -q "${old:0:8}" vm-0.log vm-1.log
refused careful-whisper check "$old" --to "$(address 0)" --key operator.key
