"""Makes half of Schemathesis's requests nearly valid, so that they get past the first check."""

import json
import os
import random
import time
from typing import Any

import schemathesis
from schemathesis.core.jsonschema.types import JsonValue

SOON = int((time.time() + 3600) * 1e6)
REQUEST = {"src": "linx", "dst": "nyiix", "bandwidth_kbps": 1000, "max_latency_us": 200_000}
PATHLET = {
    "id": "fuzz",
    "asn": 64512,
    "from_ixp": "linx",
    "to_ixp": "nyiix",
    "bandwidth_kbps": 1000,
    "latency_us": 30_000,
}
PORT = {"id": "fuzz", "ixp": "linx", "owner": "client:acme", "number": 9, "speed_kbps": 10_000}
BODIES: dict[str, Any] = {
    "RequestPath": {"request": REQUEST},
    "QuotePath": {"request": REQUEST},
    "RequestPair": {"first": REQUEST, "second": REQUEST},
    "RequestBatch": {"requests": [REQUEST]},
    "CheckRequests": {"requests": [REQUEST]},
    "AdvertisePathlet": {"pathlet": PATHLET},
    "AdvertisePathlets": {"pathlets": [PATHLET]},
    "AdvertiseAccess": {"access": [{"prefix": "192.0.2.0/24", "asn": 64512, "ixp": "linx"}]},
    "SetAccessTerms": {"asn": 64512, "ixp": "linx"},
    "AnnounceMaintenance": {"maintenance": {"pathlet_id": "fuzz", "end_unix_us": SOON}},
    "PutPort": {"port": {**PORT, "first_vlan": 1, "last_vlan": 9}},
    "WhatIf": {"losses": [{"asn": 64512}], "new_pathlets": [{**PATHLET, "id": "new"}]},
    "PreviewGrant": {"change": {"identity": "client:other"}},
}
# By the start of a route: what its parameter may name.
EXISTING: dict[str, list[str]] = {
    "/v1/paths/": os.environ["RESERVATIONS"].split(),
    "/v1/pathlets/": ["fuzz", "albatross.nyiix.linx"],
    "/v1/exchanges/{ixp}": ["linx"],
    "/v1/grants/": ["client:other", "isp:64513"],
    "/v1/ports/": ["fuzz"],
}


def blend(valid: JsonValue, generated: object, dice: random.Random) -> JsonValue:
    """The valid value, with about a quarter of the generated one's fields."""
    if isinstance(valid, dict) and isinstance(generated, dict):
        blended = dict(valid)
        for name, value in generated.items():
            if isinstance(valid.get(name), dict | list):
                blended[name] = blend(valid[name], value, dice)
            elif dice.random() < 0.25:
                blended[name] = value
        return blended
    if isinstance(valid, list) and isinstance(generated, list):
        return [blend(valid[0], item, dice) for item in generated] or valid
    return valid


@schemathesis.hook
def before_call(
    _: schemathesis.HookContext, case: "schemathesis.Case[Any]", _options: object
) -> None:
    parts = [case.path, case.path_parameters, case.query, case.body]
    dice = random.Random(json.dumps(parts, default=lambda _: None, skipkeys=True))
    if dice.random() < 0.5:
        return
    for start, names in EXISTING.items():
        if case.path.startswith(start):
            case.path_parameters = {name: dice.choice(names) for name in case.path_parameters}
    if isinstance(case.body, dict):
        name = case.operation.definition.raw["operationId"]
        case.body = blend(BODIES.get(name, {}), case.body, dice)
