"""Every public item of the release's crates is still at its path, with its signature.

Usage: api.py OLD_TREE NEW_TREE

It reads rustdoc's JSON. Types are compared by name, since a type may move between private modules.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fleet import require

CRATES = ("core", "evidence", "node", "sim")
# Implemented by the compiler, and no part of what a program can name on stable Rust.
INTERNAL_TRAITS = ("Freeze", "StructuralPartialEq", "UnsafeUnpin", "TrivialClone")

Item = dict[str, Any]


def document(tree: str) -> dict[str, Item]:
    """Each crate's JSON, which stable rustdoc gives only when told to act as a nightly one."""
    target = Path(os.environ["CARGO_TARGET_DIR"])
    # Only rustdoc is told. Were cargo to see the variable, it would build every dependency again.
    rustdoc = target / "compat" / "rustdoc"
    rustdoc.write_text('#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc "$@"\n')
    rustdoc.chmod(0o755)
    settings = {"RUSTDOC": str(rustdoc), "RUSTDOCFLAGS": "-Z unstable-options --output-format json"}
    paths = {crate: target / "doc" / f"careful_whisper_{crate}.json" for crate in CRATES}
    for path in paths.values():
        path.unlink(missing_ok=True)
    command = ["cargo", "doc", "--quiet", "--workspace", "--lib", "--no-deps"]
    subprocess.run(command, cwd=tree, env={**os.environ, **settings}, check=True)
    return {crate: json.loads(path.read_text()) for crate, path in paths.items()}


def plain(value: Any) -> Any:
    """A signature without what a caller cannot see: item IDs, modules and parameters' names."""
    if isinstance(value, list):
        return [plain(inner) for inner in value]
    if not isinstance(value, dict):
        return value
    kept = {key: inner for key, inner in value.items() if key not in ("id", "has_body")}
    if isinstance(kept.get("path"), str):
        kept["path"] = kept["path"].rpartition("::")[2]
    if "is_c_variadic" in kept:
        kept["inputs"] = [kind for _, kind in kept["inputs"]]
    return {key: plain(inner) for key, inner in kept.items() if inner not in (None, False, [])}


def text(value: Any) -> str:
    return json.dumps(plain(value), sort_keys=True)


class Crate:
    """Lists facts about a crate's public items, each of which some program may rely on."""

    def __init__(self, documented: Item) -> None:
        self.index: dict[str, Item] = documented["index"]
        self.root = self.index[str(documented["root"])]

    def items(self, ids: list[int | None]) -> list[Item]:
        return [self.index[str(id)] for id in ids if str(id) in self.index]

    def facts(self, item: Item, path: str) -> Iterator[str]:
        ((kind, inner),) = item["inner"].items()
        yield f"{path} is a {kind}"
        if kind == "module":
            for child in self.items(inner["items"]):
                yield from self.exported(child, path)
        elif kind in ("struct", "enum", "variant"):
            yield from self.parts(item, inner, path)
            for implementation in self.items(inner.get("impls", [])):
                yield from self.implemented(implementation["inner"]["impl"], path)
        elif kind == "trait":
            methods = self.items(inner["items"])
            required = [it["name"] for it in methods if not it["inner"]["function"]["has_body"]]
            yield f"{path} requires {sorted(required)} and {text(inner['bounds'])}"
            yield f"{path} is dyn compatible: {inner['is_dyn_compatible']}"
            for method in methods:
                yield from self.facts(method, f"{path}::{method['name']}")
        elif kind in ("constant", "assoc_const"):
            yield f"{path}: {text(inner['type'])}"
        else:
            yield f"{path}: {text(inner)}"

    def exported(self, item: Item, module: str) -> Iterator[str]:
        use = item["inner"].get("use")
        if use is None:
            yield from self.facts(item, f"{module}::{item['name']}")
        elif targets := self.items([use["id"]]):
            yield from self.facts(targets[0], module if use["is_glob"] else f"{module}::{use['name']}")
        else:
            yield f"{module}::{use['name']} comes from another crate"

    def parts(self, item: Item, inner: Item, path: str) -> Iterator[str]:
        """Fields or variants. Unless the type may grow, their whole list is a fact too."""
        shape = inner.get("kind")
        shape = next(iter(shape.values())) if isinstance(shape, dict) else {}
        ids = inner.get("variants") or (shape if isinstance(shape, list) else shape.get("fields", []))
        parts = self.items(ids)
        for part in parts:
            yield from self.facts(part, f"{path}::{part['name']}")
        is_private = None in ids or (isinstance(shape, dict) and shape.get("has_stripped_fields"))
        if not is_private and "non_exhaustive" not in item["attrs"]:
            yield f"{path} has exactly {sorted(part['name'] for part in parts)}"

    def implemented(self, block: Item, path: str) -> Iterator[str]:
        trait = block["trait"]
        if trait is None:
            for member in self.items(block["items"]):
                yield from self.facts(member, f"{path}::{member['name']}")
        elif not (block["blanket_impl"] or block["is_negative"] or trait["path"] in INTERNAL_TRAITS):
            yield f"{path} implements {text(trait)} for {text(block['for'])}"


def public_facts(documented: Item, name: str) -> set[str]:
    crate = Crate(documented)
    return set(crate.facts(crate.root, name))


def main() -> None:
    old, new = (document(tree) for tree in sys.argv[1:])
    for crate in CRATES:
        released = public_facts(old[crate], crate)
        lost = sorted(released - public_facts(new[crate], crate))
        require(not lost, "no longer true:\n" + "\n".join(lost))
        print(f"{crate}: all {len(released)} facts about its public items hold")


if __name__ == "__main__":
    main()
