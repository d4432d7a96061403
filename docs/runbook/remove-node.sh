#!/usr/bin/env bash
# Shuts one machine out of a fleet for good.
# shellcheck source=docs/runbook/fleet.sh
source "$(dirname "$0")/fleet.sh"
start_fleet

step "1. Find its hardware ID. A node that restarts has a new node ID, but the same machine"
node=$(careful-whisper peers --to "$(address 0)" --key operator.key --json | jq ".[] | select(.address == \"$(address 3)\")")
hardware=$(jq -r .hardware <<<"$node")

step "2. Sign a revocation. This needs no node, so the key can stay off the network"
careful-whisper revoke --hardware "$hardware" --key operator.key --network emulated --out machine.revocation

step "3. See whom it would cut off, and publish it"
careful-whisper publish machine.revocation --to "$(address 0)" --dry-run
careful-whisper publish machine.revocation --to "$(address 0)"
for vm in 0 1 2; do eventually sees "$vm" operator.key 2; done

step "The machine stays out under a new node ID"
destroy 3
boot 3 one
id=$(careful-whisper status --to "$(address 3)" --key operator.key --json | jq -r .id)
eventually grep -q "has revoked hardware" vm-3.log
refused careful-whisper check "$id" --to "$(address 0)" --key operator.key
