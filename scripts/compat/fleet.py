"""An emulated network on loopback, in which each process runs a binary of the caller's choice."""

import json
import random
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

MODES = ("open", "permissioned", "hardened")
PATIENCE = 60.0


class Incompatible(Exception):
    """A promise of the release is broken."""


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise Incompatible(fault)


def until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        require(time.monotonic() < deadline, f"timed out waiting until {what}")
        time.sleep(0.1)


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True


def free_ports(count: int) -> int:
    """The first of `count` free ports in a row, below the range that the kernel hands out."""
    for _ in range(100):
        first = random.randrange(2000, 9000)
        if all(is_free(port) for port in range(first, first + count)):
            return first
    raise Incompatible("no free ports")


class Fleet:
    """The files that `init` writes, and the processes started on them. Use it in a `with`."""

    def __init__(self, writer: str, nodes: int, mode: str, *options: str) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self.scratch.name)
        self.port = free_ports(2 * nodes + 1)
        self.spare_port = self.port + nodes + 1
        self.mode = mode
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.binaries: dict[int, str] = {}
        size = ("--nodes", str(nodes), "--port", str(self.port))
        self.run(writer, "init", ".", *size, "--mode", mode, *options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        for process in self.processes.values():
            process.kill()
            process.wait()
        if failure:
            for log in sorted(self.folder.glob("*.log")):
                print(f"== {log.name}", *log.read_text().splitlines()[-8:], sep="\n")
        self.scratch.cleanup()

    def attempt(self, binary: str, *words: str) -> subprocess.CompletedProcess[str]:
        command = [binary, *words, "--json"]
        return subprocess.run(
            command, cwd=self.folder, capture_output=True, text=True, timeout=PATIENCE, check=False
        )

    def run(self, binary: str, *words: str) -> Any:
        """The JSON that a command prints. Yes and no are both answers."""
        ran = self.attempt(binary, *words)
        require(ran.returncode in (0, 1), f"{' '.join(words)} failed: {ran.stderr}")
        return json.loads(ran.stdout)

    def ask(self, node: int, *words: str) -> Any:
        return self.run(self.binaries[node], *words, "--config", f"node-{node}.toml")

    def configure(self, node: int, top: str = "", bottom: str = "") -> None:
        path = self.folder / f"node-{node}.toml"
        path.write_text(f"{top}\n{path.read_text()}\n{bottom}\n")

    def spawn(self, name: str, binary: str, *words: str) -> None:
        with (self.folder / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen(
                [binary, *words], cwd=self.folder, stdout=subprocess.DEVNULL, stderr=log
            )

    def serve_keys(self, binary: str) -> None:
        if self.mode == "hardened":
            self.spawn("generator", binary, "consortium", "serve", "--config", "consortium.toml")

    def start(self, node: int, binary: str) -> None:
        config = ("--config", f"node-{node}.toml")
        self.binaries[node] = binary
        self.spawn(f"node-{node}", binary, "run", *config)
        until(f"node {node} answers", lambda: self.attempt(binary, "status", *config).returncode == 0)

    def stop(self, name: str) -> None:
        process = self.processes.pop(name)
        process.terminate()
        require(process.wait(PATIENCE) == 0, f"{name} did not stop cleanly")

    def id(self, node: int) -> str:
        return str(self.ask(node, "status")["id"])

    def trusted_by(self, node: int) -> set[str]:
        return {peer["id"] for peer in self.ask(node, "peers")}

    def await_trust(self, nodes: list[int]) -> None:
        """Waits until each of these nodes trusts exactly the others."""
        ids = {node: self.id(node) for node in nodes}
        until(
            f"nodes {nodes} trust exactly each other",
            lambda: all(self.trusted_by(node) == set(ids.values()) - {ids[node]} for node in nodes),
        )

    def revoke(self, node: int, *what: str) -> Any:
        return self.ask(node, "revoke", "--key", "operator.key", *what)
