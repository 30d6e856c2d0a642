"""Keeps as many costly calls open as a tenant may, until it gets SIGTERM. See `hostile`.

    hostile.py PROFILE LEADER MIX EXCHANGE...

It prints a line once its calls are being answered, and at the end how they were answered.
"""

import asyncio
import random
import signal
import sys
import time
import tomllib
import uuid
from collections import Counter
from collections.abc import Callable
from typing import Any

import grpc
from cxp.v1 import model_pb2, path_pb2, path_pb2_grpc

OPEN_CALLS = 250
DAY_US = 86_400_000_000
Exchanges = list[str]


def request(exchanges: Exchanges, **terms: object) -> Any:  # noqa: ANN401
    """A hold of one second between two random exchanges, unless the terms say otherwise."""
    source, destination = random.sample(exchanges, 2)
    defaults = {"src": source, "dst": destination, "bandwidth_kbps": 1000, "hold_us": 1_000_000}
    return model_pb2.PathRequest(**{**defaults, "max_latency_us": 200_000, **terms})


def tomorrow() -> dict[str, int]:
    start = time.time_ns() // 1000 + DAY_US + random.randrange(DAY_US)
    return {"start_unix_us": start, "end_unix_us": start + DAY_US}


def fec(data: int, parity: int) -> dict[str, object]:
    return {"kind": "KIND_FEC", "data_legs": data, "parity_legs": parity, "disjoint_isps": True}


def tree(exchanges: Exchanges, size: int, **terms: object) -> Any:  # noqa: ANN401
    source, *others = random.sample(exchanges, size + 1)
    receivers = [{"dst": name} for name in others]
    return request(exchanges, src=source, dst="", receivers=receivers, **terms)


# These outgrow the caller's turn, and go on to use up the worker's budget.
LONG: list[Callable[[Exchanges], Any]] = [
    lambda ixps: path_pb2.QuotePathRequest(
        request=model_pb2.PathRequest(
            src=ixps[0], dst=ixps[9], bandwidth_kbps=500_000_000, max_latency_us=60_000_000
        )
    ),
    lambda ixps: request(
        ixps[:30],
        protection={**fec(8, 4), "disjoint_ixps": True},
        bidirectional=True,
        gamma_micros_per_ms=1_000_000,
    ),
    lambda ixps: request(ixps[:30], protection=fec(16, 16), max_hops=3, **tomorrow()),
    lambda ixps: tree(ixps, 128, max_latency_us=400_000, gamma_micros_per_ms=1_000_000),
]
# These stay in its turn: many are refused, after a search for room and one for the cause.
SHORT: list[Callable[[Exchanges], Any]] = [
    lambda ixps: request(ixps, max_latency_us=60_000, bidirectional=True, **tomorrow()),
    lambda ixps: request(ixps, bandwidth_kbps=100_000, protection={"kind": "KIND_STANDBY"}),
    lambda ixps: request(ixps, bandwidth_kbps=100_000, budget_micros=1, **tomorrow()),
    lambda ixps: tree(ixps, 6, max_latency_us=150_000),
]
MIXES = {"long": LONG, "short": SHORT, "both": LONG + SHORT}


async def call(stub: path_pb2_grpc.PathServiceStub, message: object) -> str:
    try:
        if isinstance(message, path_pb2.QuotePathRequest):
            await stub.QuotePath(message)
            return "quoted"
        booking = path_pb2.RequestPathRequest(idempotency_key=str(uuid.uuid4()), request=message)
        answer = await stub.RequestPath(booking)
    except grpc.aio.AioRpcError as error:
        return str(error.code().name).lower()
    if not answer.HasField("refusal"):
        return "booked"
    return "given up" if answer.refusal.gave_up else "refused"


async def main(profile: str, leader: str, mix: str, *exchanges: str) -> None:
    with open(profile, "rb") as file:
        tls = tomllib.load(file)["tls"]
    parts = (tls[part].encode() for part in ("ca", "key", "certificate"))
    options = [("grpc.ssl_target_name_override", "cxp-controller"), ("grpc.enable_http_proxy", 0)]
    channel = grpc.aio.secure_channel(leader, grpc.ssl_channel_credentials(*parts), options)
    stub = path_pb2_grpc.PathServiceStub(channel)
    answers: Counter[str] = Counter()
    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)

    async def repeat(kind: Callable[[Exchanges], Any]) -> None:
        while not stop.is_set():
            answer = await call(stub, kind(list(exchanges)))
            if not answers:
                print("answered", flush=True)
            answers[answer] += 1

    random.seed(1)
    kinds = MIXES[mix]
    await asyncio.gather(*(repeat(kinds[number % len(kinds)]) for number in range(OPEN_CALLS)))
    print(", ".join(f"{count} {answer}" for answer, count in answers.most_common()))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
