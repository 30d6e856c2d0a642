"""Advertise two pathlets and reserve a path across them, with nothing but grpcio.

Generate the stubs from the .proto files, then give this script an operator's profile and,
if you like, the address of one controller:

    pip install grpcio-tools
    mkdir stubs
    python -m grpc_tools.protoc -I proto --python_out=stubs --grpc_python_out=stubs \
        proto/cxp/v1/*.proto
    PYTHONPATH=stubs python examples/python/client.py lab/operator.toml

The exchanges, ISPs and pathlets are made up.
"""

import sys
import tomllib
import uuid

import grpc
from cxp.v1 import (
    isp_pb2,
    isp_pb2_grpc,
    model_pb2,
    operator_pb2,
    operator_pb2_grpc,
    path_pb2,
    path_pb2_grpc,
)


def new_key() -> str:
    """A write that is sent again with the same key has no second effect."""
    return str(uuid.uuid4())


def connect(profile_path: str, address: str = "") -> grpc.Channel:
    with open(profile_path, "rb") as file:
        profile = tomllib.load(file)
    ca, key, certificate = (profile["tls"][part].encode() for part in ("ca", "key", "certificate"))
    return grpc.secure_channel(
        address or profile["controllers"][0],
        grpc.ssl_channel_credentials(ca, key, certificate),
        # Every controller's certificate has this name, whatever its address.
        options=[("grpc.ssl_target_name_override", "cxp-controller")],
    )


def add_exchanges(channel: grpc.Channel) -> None:
    exchanges = [model_pb2.Exchange(id=name) for name in ("west", "middle", "east")]
    operator_pb2_grpc.OperatorServiceStub(channel).PutExchanges(
        operator_pb2.PutExchangesRequest(idempotency_key=new_key(), exchanges=exchanges)
    )


def advertise(channel: grpc.Channel) -> None:
    pathlets = [
        model_pb2.Pathlet(
            id=f"{start}-{end}",
            asn=asn,
            from_ixp=start,
            to_ixp=end,
            bandwidth_kbps=10_000_000,
            latency_us=12_000,
        )
        for asn, start, end in [(64512, "west", "middle"), (64513, "middle", "east")]
    ]
    stream = [isp_pb2.AdvertisePathletsRequest(idempotency_key=new_key(), pathlets=pathlets)]
    stored = isp_pb2_grpc.IspServiceStub(channel).AdvertisePathlets(iter(stream))
    print(f"advertised {stored.changed + stored.unchanged} pathlets")


def reserve(channel: grpc.Channel) -> None:
    request = model_pb2.PathRequest(
        src="west", dst="east", bandwidth_kbps=100_000, max_latency_us=30_000
    )
    answer = path_pb2_grpc.PathServiceStub(channel).RequestPath(
        path_pb2.RequestPathRequest(idempotency_key=new_key(), request=request)
    )
    if answer.HasField("refusal"):
        sys.exit(f"refused: {answer.refusal.reason}")
    leg = answer.reservation.legs[0]
    print(f"reserved {answer.reservation.id}")
    print(f"path: {' '.join(leg.pathlet_ids)}, {leg.latency_us / 1000:g} ms")


def main() -> None:
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    with connect(*sys.argv[1:]) as channel:
        try:
            add_exchanges(channel)
            advertise(channel)
            reserve(channel)
        except grpc.RpcError as error:
            sys.exit(f"error: {error.details()}")


if __name__ == "__main__":
    main()
