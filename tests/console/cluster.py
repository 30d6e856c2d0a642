"""A local cluster for the console to talk to. CXP names the binary to test."""

import json
import os
import subprocess
import urllib.request
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
BUILT = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "debug/cxp-under-test"
BINARY = Path(os.environ.get("CXP", BUILT)).resolve()
DEMO = ROOT / "examples/demo"
OPERATOR = "operator:test"
Json = dict[str, Any]


class Cluster:
    """What a test does from outside the browser: start the cluster, and play the other parties."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.tokens: dict[str, str] = {}

    def cxp(self, line: str, profile: str = "lab/operator") -> Json:
        command = [BINARY, "--json", "--profile", f"{profile}.toml", *line.split()]
        return json.loads(subprocess.check_output(command, cwd=self.folder))

    def up(self, options: str) -> None:
        self.status = self.cxp(f"cluster up --dir lab {options}")
        self.url = self.status["controllers"][0]["http"].rstrip("/")

    def token(self, identity: str) -> str:
        if identity not in self.tokens:
            self.tokens[identity] = self.cxp(f"token create {identity}")["token"]
        return self.tokens[identity]

    def call(self, identity: str, route: str, body: Json | None = None) -> Json:
        method, path = route.split()
        request = urllib.request.Request(
            self.url + path,
            method=method,
            data=None if body is None else json.dumps(body).encode(),
            headers={"authorization": f"Bearer {self.token(identity)}"},
        )
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with without_proxy.open(request, timeout=60) as response:
            return json.load(response)

    def request(self, identity: str, src: str, dst: str, **terms: object) -> Json:
        """The answer has a reservation or a refusal."""
        request = {"src": src, "dst": dst, "bandwidth_kbps": 100_000, **terms}
        return self.call(identity, "POST /v1/paths", {"request": request})

    def book(self, identity: str, src: str, dst: str, **terms: object) -> Json:
        return self.request(identity, src, dst, **terms)["reservation"]

    def advertise(self, name: str, asn: int, src: str, dst: str, **terms: object) -> None:
        ends = {"id": name, "asn": asn, "from_ixp": src, "to_ixp": dst}
        pathlet = {**ends, "bandwidth_kbps": 10_000_000, "latency_us": 50_000, **terms}
        self.call(OPERATOR, "POST /v1/pathlets", {"pathlet": pathlet})

    def add_port(self, name: str, owner: str, ixp: str, number: int) -> None:
        place = {"id": name, "owner": owner, "ixp": ixp, "number": number}
        port = {**place, "speed_kbps": 10_000_000, "first_vlan": 1, "last_vlan": 4094}
        self.call(OPERATOR, "POST /v1/ports", {"port": port})
