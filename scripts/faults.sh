#!/usr/bin/env bash
# Real processes in network namespaces, under loss, delay, partitions, restarts and clock skew.
# Fails on any wrong trust, or if the nodes do not converge once the faults end.
#
# Usage, as root: scripts/faults.sh BINARY [SEED [ROUNDS]]
# Needs iproute2, nftables, vde-switch, vde-wirefilter, libfaketime and jq.
set -euo pipefail
binary=$(realpath "$1")
RANDOM=${2:-1}
rounds=${3:-12}

# Node 1 is behind the slow link. Node 4 is revoked half-way, and node 5 runs the wrong code.
nodes=(0 1 2 3 4 5) honest=(0 1 2 3) slow=1 revoked=4 rogue=5
net=cw$$ dir=$(mktemp -d) pids=() ids=()
faketime=$(find /usr/lib -name libfaketimeMT.so.1 -print -quit)
[ -n "$faketime" ] || { echo "libfaketime is not installed"; exit 2; }

clean_up() {
    for name in hub "${nodes[@]}"; do
        ip netns pids "$net-$name" 2>/dev/null | xargs -r kill -9 2>/dev/null || true
        ip netns delete "$net-$name" 2>/dev/null || true
    done
    rm -rf "$dir"
}
trap clean_up EXIT

inside() { ip netns exec "$net-$1" "${@:2}"; }
ask() { "$binary" "${@:2}" --config "$dir/node-$1.toml" --json 2>/dev/null; }
trusted_by() { ask "$1" peers | jq -r '.[].id' || true; }
fail() { echo "FAILED: $1"; tail -n 8 "$dir"/node-*.log; exit 1; }

wait_until() {
    local deadline=$((SECONDS + 90))
    until "${@:2}"; do
        ((SECONDS < deadline)) || fail "timed out waiting until $1"
        sleep 0.2
    done
}

# Puts 40 ms, give or take 20, between a host's port and the bridge. It needs no netem.
delay() {
    for tap in near far; do inside hub ip tuntap add "$tap" mode tap; done
    inside hub ip link add slow up type bridge
    inside hub ip link set "$1" master slow
    inside hub ip link set near master slow up
    inside hub ip link set far master bridge0 up
    inside hub vde_switch --daemon --hub --tap near --sock "$dir/vde" </dev/null >"$dir/vde.log" 2>&1
    inside hub setsid -f sh -c "sleep 3600 | wirefilter -v $dir/vde:tap://far -d 40+20" </dev/null >>"$dir/vde.log" 2>&1
}

wire_up() {
    ip netns add "$net-hub"
    inside hub ip link add bridge0 up type bridge
    for i in "${nodes[@]}"; do
        ip netns add "$net-$i"
        inside hub ip link add "port$i" type veth peer name eth0 netns "$net-$i"
        inside hub ip link set "port$i" master bridge0 up
        inside "$i" ip address add "192.0.2.$((i + 1))/24" dev eth0
        inside "$i" ip link set eth0 up
        inside "$i" nft 'add table ip faults; add chain ip faults in { type filter hook input priority 0; }'
    done
    delay "port$slow"
}

start() {
    local skew
    printf -v skew %+d $((RANDOM % 5 - 2))
    ip netns exec "$net-$1" env LD_PRELOAD="$faketime" FAKETIME="$skew" FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME_DISABLE_SHM=1 \
        "$binary" run --config "$dir/node-$1.toml" 2>>"$dir/node-$1.log" &
    pids[$1]=$!
    disown
    wait_until "node $1 answers" ask "$1" status >/dev/null
}

is_gone() { ! kill -0 "$1" 2>/dev/null; }

restart() {
    kill -9 "${pids[$1]}"
    wait_until "node $1 has died" is_gone "${pids[$1]}"
    start "$1"
}

heal() { for i in "${nodes[@]}"; do inside "$i" nft flush chain ip faults in; done; }
lose() { inside "$1" nft add rule ip faults in numgen random mod 100 '<' "$2" drop; }

# Splits the nodes by the bits of a number.
partition() {
    for i in "${nodes[@]}"; do
        for j in "${nodes[@]}"; do
            if ((($1 >> i ^ $1 >> j) & 1)); then inside "$i" nft add rule ip faults in ip saddr "192.0.2.$((j + 1))" drop; fi
        done
    done
}

audit() {
    local revocations trusted
    for i in "${honest[@]}"; do
        revocations=$(ask "$i" status | jq .revocations) || fail "node $i does not answer"
        trusted=$(trusted_by "$i")
        if grep -q "${ids[rogue]}" <<<"$trusted"; then fail "node $i trusts the rogue"; fi
        if ((revocations > 0)) && grep -q "${ids[revoked]}" <<<"$trusted"; then fail "node $i trusts a revoked node"; fi
    done
}

# Whether each of these nodes trusts exactly the others.
converged() {
    audit
    for i in "$@"; do
        [ "$(trusted_by "$i" | sort)" = "$(for j in "$@"; do ((i == j)) || echo "${ids[j]}"; done | sort)" ] || return 1
    done
}

"$binary" init "$dir" --nodes ${#nodes[@]} --port 7400 --lifetime 15s --platforms sev-snp,tdx >/dev/null
for i in "${nodes[@]}"; do
    sed -i -e 's/^listen = .*/listen = "0.0.0.0:7400"/' -e 's/^seeds = .*/seeds = ["192.0.2.1:7400"]/' "$dir/node-$i.toml"
    printf '\n[limits]\ntimeout = "3s"\n' >>"$dir/node-$i.toml"
done
sed -i 's/^code = .*/code = "wrong"/' "$dir/node-$rogue.toml"
wire_up
for i in "${nodes[@]}"; do
    start "$i"
    ids[i]=$(ask "$i" status | jq -r .id)
done
wait_until "the nodes first trust each other" converged "${honest[@]}" "$revoked"

for ((round = 0; round < rounds; round++)); do
    node=$((RANDOM % ${#nodes[@]})) sides=$((RANDOM % 62 + 1))
    case $((round % 4)) in
        0) echo "partition $sides" && heal && partition "$sides" ;;
        1) echo "loss at node $node" && lose "$node" $((10 + RANDOM % 30)) ;;
        *) echo "restart of node $node" && restart "$node" ;;
    esac
    if ((round == rounds / 2)); then
        ask 0 revoke --node "${ids[revoked]}" --key "$dir/operator.key" >/dev/null || fail "the revocation was not taken"
    fi
    for _ in 1 2 3 4; do audit && sleep 0.5; done
done

heal
healed=$SECONDS
all_informed() { for i in "${honest[@]}"; do [ "$(ask "$i" status | jq .revocations)" = 1 ] || return 1; done; }
wait_until "all hold the revocation" all_informed
wait_until "the nodes converge" converged "${honest[@]}"
echo "No wrong trust in $rounds rounds of faults; converged $((SECONDS - healed)) s after they ended."
