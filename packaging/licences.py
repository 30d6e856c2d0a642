"""Fails if a crate that goes into the binaries has a licence that is not permissive.

With --notices, prints the licence files that those crates ask to be passed on.
"""

import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

from license_expression import Licensing

PERMISSIVE = set(
    "0BSD Apache-2.0 BSD-2-Clause BSD-3-Clause BSL-1.0 bzip2-1.0.6 CC0-1.0 ISC MIT MIT-0 "
    "Unicode-3.0 Unlicense Zlib".split()
)
NOTICES = ("licen", "copying", "copyright", "notice", "unlicense")


def cargo(line: str) -> str:
    return subprocess.check_output(["cargo", *line.split(), "--locked"], text=True)


def shipped() -> list[dict[str, Any]]:
    tree = cargo("tree --package cxp --all-features --edges normal --prefix none")
    used = {tuple(line.split()[:2]) for line in tree.splitlines()}
    metadata = cargo("metadata --format-version 1 --all-features --filter-platform host-tuple")
    crates = json.loads(metadata)["packages"]
    return [it for it in crates if it["source"] and (it["name"], f"v{it['version']}") in used]


def is_permissive(expression: str | None) -> bool:
    """Older crates write OR as a slash."""
    if not expression:
        return False
    spdx = Licensing()
    parsed = spdx.parse(expression.replace("/", " OR "))
    truth = {it: spdx.TRUE if str(it) in PERMISSIVE else spdx.FALSE for it in parsed.get_symbols()}
    return bool(parsed.subs(truth, simplify=True) == spdx.TRUE)


def main() -> None:
    crates = shipped()
    refused = [
        f"{it['name']}: {it['license']}" for it in crates if not is_permissive(it["license"])
    ]
    if refused or not crates:
        sys.exit("\n".join(["These licences are not on the list:", *refused]))
    if "--notices" not in sys.argv:
        print(f"{len(crates)} crates, all under permissive licences")
        return
    users = defaultdict(list)
    for crate in crates:
        files = sorted(Path(crate["manifest_path"]).parent.iterdir())
        texts = [
            it.read_text() for it in files if it.is_file() and it.name.lower().startswith(NOTICES)
        ]
        for text in texts or [f"Under {crate['license']}. See {crate['repository']}"]:
            users[text].append(crate["name"])
    for text, names in users.items():
        print(f"\n==== {', '.join(names)}\n\n{text}")


if __name__ == "__main__":
    main()
