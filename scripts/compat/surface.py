"""The release's commands, flags, routes, JSON fields and metrics are all still there.

Usage: surface.py OLD_BINARY NEW_BINARY OLD_TREE NEW_TREE
"""

import json
import re
import subprocess
import sys
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fleet import PATIENCE, Fleet, require, until

PROSE = ("description", "summary", "info")
ROUTES = ("status", "overview", "peers", "refusals", "revocations", "jwks.json")


def commands_and_flags(binary: str, *command: str) -> Iterator[str]:
    ran = subprocess.run([binary, *command, "-h"], capture_output=True, text=True, check=True)
    name = " ".join(command)
    for short, long in re.findall(r"(?m)^ +(?:(-\w), )?(--[\w-]+)", ran.stdout):
        yield f"{name} {long}"
        if short:
            yield f"{name} {short} for {long}"
    listed = ran.stdout.partition("Commands:\n")[2].partition("\n\n")[0]
    for subcommand in re.findall(r"(?m)^  ([\w-]+)", listed):
        if subcommand != "help":
            yield f"{name} {subcommand}"
            yield from commands_and_flags(binary, *command, subcommand)


def described(value: Any, path: str) -> Iterator[str]:
    """Every fact in an OpenAPI document, without its prose."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if key not in PROSE:
                yield from described(inner, f"{path} {key}")
    elif isinstance(value, list):
        for inner in value:
            yield from described(inner, path)
    else:
        yield f"{path} = {value}"


def fields(value: Any, path: str) -> Iterator[str]:
    """The path and type of every field in an answer."""
    kind = "number" if type(value) in (int, float) else type(value).__name__
    yield f"{path}: {kind}"
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from fields(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from fields(inner, f"{path}[]")


def fetch(port: int, route: str) -> str:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/{route}", timeout=PATIENCE) as answer:
        return str(answer.read().decode())


def answers(binary: str, other: str) -> Iterator[str]:
    """The fields that `binary` prints and serves. The `other` release's command asks it too."""
    with Fleet(binary, 4, "hardened", "--platforms", "tdx") as fleet:
        fleet.configure(1, "serve_observers = true", f"[api]\nlisten = {fleet.spare_port}")
        rogue = fleet.folder / "node-3.toml"
        text = rogue.read_text().replace('\ncode = "', '\ncode = "other ')
        rogue.write_text(text.replace(f':{fleet.port}"]', f':{fleet.port + 1}"]'))
        fleet.serve_keys(binary)
        for node in range(4):
            fleet.start(node, binary)
        fleet.await_trust([0, 1, 2])
        until("the rogue is refused", lambda: fetch(fleet.spare_port, "v1/refusals") != "[]")

        node_1 = ("--config", "node-1.toml")
        about_node = [
            ("status",),
            ("peers",),
            ("check", fleet.id(0)),
            ("revoke", "--node", "5f" * 32, "--key", "operator.key"),
        ]
        for words in about_node:
            yield from fields(fleet.run(binary, *words, *node_1), words[0])
            fleet.run(other, *words, *node_1)
        offline = [
            ("keygen", "second.key"),
            ("init", "second"),
            ("policy", "check", "policy.toml"),
            ("policy", "sign", "policy.toml", "--key", "operator.key"),
            ("consortium", "enrol", "acme", "--config", "consortium.toml"),
            ("consortium", "deny", "acme.pem", "--config", "consortium.toml"),
            ("demo", "--nodes", "3", "--platforms", "tdx"),
            ("sim", "--nodes", "20", "--trials", "1", "--rounds", "3"),
        ]
        for words in offline:
            yield from fields(fleet.run(binary, *words), " ".join(words[:2]))
        for route in ROUTES:
            yield from fields(json.loads(fetch(fleet.spare_port, f"v1/{route}")), f"/v1/{route}")
        yield from re.findall(r"(?m)^# TYPE .*", fetch(fleet.spare_port, "metrics"))


def compare(what: str, old: Iterator[str], new: Iterator[str]) -> None:
    released = set(old)
    lost = sorted(released - set(new))
    require(bool(released), f"no {what} were found in the release")
    require(not lost, f"these {what} are gone or changed:\n" + "\n".join(lost))
    print(f"all {len(released)} {what} are there")


def openapi(tree: str) -> Any:
    [path] = Path(tree, "crates/node/src").rglob("openapi.json")
    return json.loads(path.read_text())


def main() -> None:
    old, new, old_tree, new_tree = sys.argv[1:]
    compare("commands and flags", commands_and_flags(old), commands_and_flags(new))
    old_api, new_api = openapi(old_tree), openapi(new_tree)
    compare("facts about routes", described(old_api, "API"), described(new_api, "API"))
    compare("JSON fields and metrics", answers(old, new), answers(new, old))


if __name__ == "__main__":
    main()
