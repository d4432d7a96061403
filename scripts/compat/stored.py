"""What the release wrote opens whole in the new binary. Usage: stored.py OLD_BINARY NEW_BINARY"""

import re
import subprocess
import sys
import tomllib
from typing import Any

from fleet import MODES, Fleet, require, until

GHOST = "5f" * 32
CONSORTIUM = ("--config", "consortium.toml")
# Every setting of the release that `init` leaves out and an emulated node can have.
SETTINGS = """
    verify = ["sev-snp", "tdx"]
    omit = "rtmr3"
    serve_observers = true
    clock_skew = "2m"
    mdns = false
    min_policy_version = 2
"""
TABLES = """
    [api]
    listen = false
    [limits]
    links = 2
    inbound_links = 8
    connections = 100
    handshakes = 50
    handshakes_per_source = 20
    attestations_per_minute = 100
    records = 1000
    foreign_records = 100
    timeout = "8s"
    repair_interval = "5s"
"""
RULES = """
    [[allow]]
    name = "workers"
    platform = "sev-snp"
    measurement = ["{0}", "0x{0}"]
    min_tcb = {{ snp = 24, microcode = 219 }}
    require_crl = true
    direct = true
    [[deny]]
    platform = "sev-snp"
    hardware = "{0}{1}"
""".format("ab" * 48, "cd" * 16)


def sign_policy(fleet: Fleet, binary: str, version: int) -> None:
    path = fleet.folder / "policy.toml"
    path.write_text(re.sub(r"(?m)^version = \d+", f"version = {version}", path.read_text()))
    fleet.run(binary, "policy", "sign", "policy.toml", "--key", "operator.key")


def knowledge(fleet: Fleet, node: int) -> dict[str, Any]:
    """What a node with no peer in reach can only have from its store."""
    status = fleet.ask(node, "status")
    kept = ("id", "records", "revocations", "trusted", "expires_at", "policy_digest")
    return {
        "status": {field: status[field] for field in kept},
        "peers": fleet.ask(node, "peers"),
        "revoked": fleet.ask(node, "check", GHOST)["reasons"],
    }


def holds(new: Any, old: Any) -> bool:
    """Whether `new` has all of `old`. An object may have gained fields."""
    if isinstance(old, dict) and isinstance(new, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(holds, new, old))
    return bool(new == old)


def write_with_release(fleet: Fleet, old: str) -> dict[str, Any]:
    """Runs three nodes and stops them. Returns what node 1 then knows by itself."""
    policy = fleet.folder / "policy.toml"
    operator = tomllib.loads(policy.read_text())["operators"][0]
    policy.write_text(policy.read_text() + RULES)
    sign_policy(fleet, old, 3)
    fleet.configure(1, f'network = "emulated"\npolicy_keys = "{operator}"{SETTINGS}', TABLES)
    fleet.serve_keys(old)
    for node in range(3):
        fleet.start(node, old)
    fleet.await_trust([0, 1, 2])
    fleet.revoke(1, "--node", GHOST)
    for name in list(fleet.processes):
        fleet.stop(name)
    fleet.start(1, old)
    known = knowledge(fleet, 1)
    fleet.stop("node-1")
    return known


def check_store(fleet: Fleet, new: str, known: dict[str, Any]) -> None:
    # The second start reads what the first has migrated.
    for _ in range(2):
        fleet.start(1, new)
        found = knowledge(fleet, 1)
        require(holds(found, known), f"the store held\n{known}\nand now gives\n{found}")
        fleet.stop("node-1")
    require(not list(fleet.folder.glob("*/*.aside-*")), "a store was set aside")


def check_policy_version(fleet: Fleet, new: str) -> None:
    policy = fleet.folder / "policy.toml"
    signed = policy.read_text()
    sign_policy(fleet, new, 2)
    refusal = fleet.attempt(new, "run", "--config", "node-1.toml").stderr
    require("needs 3 or more" in refusal, f"the stored policy version is lost: {refusal}")
    policy.write_text(signed)


def check_consortium(fleet: Fleet, old: str, new: str) -> None:
    denied = fleet.run(old, "consortium", "deny", "member-2.pem", *CONSORTIUM)
    again = fleet.run(new, "consortium", "deny", "member-2.pem", *CONSORTIUM)
    require(holds(again, {**denied, "new": False}), "a member's ID or its denial is lost")
    fleet.run(new, "consortium", "enrol", "newcomer", *CONSORTIUM)
    fleet.run(old, "consortium", "id", "newcomer.pem", *CONSORTIUM)


def check_member_ids(fleet: Fleet, old: str, new: str) -> None:
    """Denials and revocations name members by an ID, which follows from the certificate's name."""

    def openssl(words: str) -> None:
        command = ["openssl", *words.split()]
        subprocess.run(command, cwd=fleet.folder, check=True, capture_output=True)

    openssl("req -x509 -newkey ed25519 -nodes -keyout maker.key -subj /CN=maker -out maker.pem")
    path = fleet.folder / "consortium.toml"
    path.write_text(path.read_text().replace('-ca.pem"', '-ca.pem", "maker.pem"'))
    for name in ("/CN=unit", "/C=DE/O=Müller/CN=unit", "/CN=a+O=longer+OU=b/serialNumber=7"):
        openssl(f"req -newkey ed25519 -nodes -keyout unit.key -utf8 -subj {name} -out unit.csr")
        openssl("x509 -req -in unit.csr -CA maker.pem -CAkey maker.key -out unit.pem")
        identify = ("consortium", "id", "unit.pem", *CONSORTIUM)
        ids = [fleet.run(binary, *identify) for binary in (old, new)]
        require(holds(ids[1], ids[0]), f"the member {name} has another ID: {ids}")


def check_rejoining(fleet: Fleet, new: str) -> None:
    fleet.serve_keys(new)
    fleet.start(0, new)
    fleet.start(1, new)
    peer = fleet.id(0)
    reattest = ("check", peer, "--reattest", "--config", "node-1.toml")
    until("the two attest again", lambda: fleet.attempt(new, *reattest).returncode == 0)


def main() -> None:
    old, new = sys.argv[1:]
    for mode in MODES:
        with Fleet(old, 3, mode, "--platforms", "sev-snp,tdx") as fleet:
            known = write_with_release(fleet, old)
            summary = fleet.run(old, "policy", "check", "policy.toml")
            require(summary["valid"], f"the release refuses the policy: {summary}")
            read = fleet.run(new, "policy", "check", "policy.toml")
            require(holds(read, summary), f"the policy was read as\n{summary}\nand now as\n{read}")
            check_policy_version(fleet, new)
            check_store(fleet, new, known)
            if mode != "open":
                check_consortium(fleet, old, new)
                check_member_ids(fleet, old, new)
            check_rejoining(fleet, new)
        print(f"{mode}: the store, keys, policy and configuration open whole")


if __name__ == "__main__":
    main()
