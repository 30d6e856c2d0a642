"""Books many paths on a running local cluster, and times its repairs. See `monitoring`."""

import argparse
import asyncio
import csv
import json
import os
import random
import signal
import subprocess
import sys
import time
import tomllib
import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc
from cxp.v1 import isp_pb2, isp_pb2_grpc, model_pb2, path_pb2, path_pb2_grpc

OPEN_CALLS = 32
# In seconds: how long a repair is waited for, and how long the cluster is left alone before the
# first fault and after the last.
PATIENCE = 60
REST = 10
# Seconds for the controllers to elect a leader.
ELECTION = 5
TARGETS = {"cut_worst_s": 1, "loss_worst_s": 20, "dead_exchange_s": 5}
MUST_BE_ZERO = ("sound_paths_changed", "sound_isp_faults", "dead_exchange_isp_faults")
Figures = dict[str, Any]


@dataclass(frozen=True)
class View:
    """What the watch last said of a reservation."""

    is_active: bool
    has_failed: bool
    pathlets: tuple[str, ...]
    exchanges: frozenset[str]
    since: float = field(compare=False)


async def output_of(command: list[str]) -> bytes:
    """Runs a command, and lets the watch go on meanwhile."""
    return await asyncio.to_thread(lambda: subprocess.check_output(command))


class Cluster:
    def __init__(self, binary: str, folder: Path) -> None:
        self.binary = binary
        self.folder = folder
        self.paths: dict[str, View] = {}
        self.changed: set[str] = set()
        self.leader_changes = 0
        self.connect()

    def connect(self) -> None:
        """Finds the leader, after any election."""
        self.status = json.loads(subprocess.check_output(self.command("status", "--json")))
        tls = tomllib.loads((self.folder / "operator.toml").read_text())["tls"]
        parts = (tls[part].encode() for part in ("ca", "key", "certificate"))
        leaders = [node["address"] for node in self.status["controllers"] if node["leader"]]
        leader = leaders[0] if leaders else sys.exit("the cluster has no leader")
        options = [
            ("grpc.ssl_target_name_override", "cxp-controller"),
            ("grpc.enable_http_proxy", 0),
        ]
        channel = grpc.aio.secure_channel(leader, grpc.ssl_channel_credentials(*parts), options)
        self.path_service = path_pb2_grpc.PathServiceStub(channel)
        self.isp_service = isp_pb2_grpc.IspServiceStub(channel)

    def command(self, *words: str) -> list[str]:
        return [self.binary, "cluster", *words, "--dir", str(self.folder)]

    async def book(self, requests: Path, count: int) -> None:
        """Makes the scenario's requests in order, until so many are booked."""
        rows = csv.DictReader(requests.read_text().splitlines())

        async def book_one() -> None:
            for row in rows:
                request = model_pb2.PathRequest(
                    src=row["src"],
                    dst=row["dst"],
                    bandwidth_kbps=round(float(row["bandwidth_mbps"]) * 1000),
                    max_latency_us=round(float(row["max_latency_ms"]) * 1000),
                )
                call = path_pb2.RequestPathRequest(
                    idempotency_key=str(uuid.uuid4()), request=request
                )
                if (await self.path_service.RequestPath(call)).HasField("reservation"):
                    return
            sys.exit(f"the scenario has too few requests that fit for {count} paths")

        for booked in range(0, count, OPEN_CALLS):
            await asyncio.gather(*(book_one() for _ in range(min(OPEN_CALLS, count - booked))))

    async def watch(self) -> None:
        """Follows the reservations from one leader to the next."""
        while True:
            try:
                await self.watch_leader()
            except grpc.aio.AioRpcError as error:
                if error.code() != grpc.StatusCode.UNAVAILABLE:
                    raise
            self.leader_changes += 1
            await asyncio.sleep(ELECTION)
            self.connect()

    async def watch_leader(self) -> None:
        async for path in self.path_service.WatchPaths(path_pb2.WatchPathsRequest()):
            is_active = path.state == model_pb2.RESERVATION_STATE_ACTIVE
            view = View(
                is_active=is_active and not path.missing_anchors,
                has_failed=path.state == model_pb2.RESERVATION_STATE_FAILED,
                pathlets=tuple(pathlet for leg in path.legs for pathlet in leg.pathlet_ids),
                exchanges=frozenset(ixp for leg in path.legs for ixp in leg.ixps),
                since=time.time(),
            )
            if self.paths.get(path.id) != view:
                self.paths[path.id] = view
                self.changed.add(path.id)

    async def reach(self, ids: Iterable[str], goal: Callable[[View], bool]) -> float | None:
        """When the last of these paths first met the goal, or None if one never did."""
        waiting = set(ids)
        latest = 0.0
        deadline = time.time() + PATIENCE
        while waiting and time.time() < deadline:
            await asyncio.sleep(0.02)
            arrived = {path for path in waiting if goal(self.paths[path])}
            latest = max([latest, *(self.paths[path].since for path in arrived)])
            waiting -= arrived
        return None if waiting else latest

    async def impair(self, pathlet: str, *fault: str) -> float:
        """Returns when the fault was written for the anchors."""
        await output_of(self.command("impair", pathlet, *fault))
        return (self.folder / "impairments").stat().st_mtime

    async def settle(self) -> int:
        """Runs rounds until they find no detour to shorten, and returns their number of moves."""
        command = [self.binary, "reconfigure", "--json"]
        total = 0
        while moves := json.loads(await output_of(command))["moves"]:
            total += len(moves)
            await asyncio.sleep(2)
        return total

    async def isp_faults(self) -> int:
        answer = await self.isp_service.ListCompliance(isp_pb2.ListComplianceRequest())
        return sum(record.outages + record.slowdowns for record in answer.records)

    def cpu_seconds(self, role: str) -> float:
        stats = (Path(f"/proc/{it['pid']}/stat").read_text().split() for it in self.status[role])
        return sum(int(stat[13]) + int(stat[14]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def elapsed(start: float, end: float | None) -> float | None:
    return None if end is None else round(end - start, 3)


async def sound(cluster: Cluster, seconds: float, busy_processes: int) -> Figures:
    """Counts what happens to a network with no fault. ISPs' records count from the start."""
    cluster.changed.clear()
    before = {role: cluster.cpu_seconds(role) for role in ("anchors", "controllers")}
    spin = [sys.executable, "-c", "while True: pass"]
    spinners = [subprocess.Popen(spin) for _ in range(busy_processes)]
    try:
        await asyncio.sleep(seconds)
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()
    figures: Figures = {
        "sound_seconds": seconds,
        "busy_processes": busy_processes,
        "sound_paths_changed": len(cluster.changed),
        "sound_isp_faults": await cluster.isp_faults(),
    }
    for role, used in before.items():
        figures[f"cores_for_{role}"] = round((cluster.cpu_seconds(role) - used) / seconds, 2)
    return figures


async def starve(cluster: Cluster) -> None:
    """Lets one anchor after another run only for moments, for three seconds each."""
    while True:
        pid = random.choice(cluster.status["anchors"])["pid"]
        stopped = random.choice([0.01, 0.03, 0.08, 0.2])
        running = random.choice([0.002, 0.005, 0.02])
        end = time.time() + 3
        while time.time() < end:
            os.kill(pid, signal.SIGSTOP)
            try:
                await asyncio.sleep(stopped * random.uniform(0.5, 1.5))
            finally:
                os.kill(pid, signal.SIGCONT)
            await asyncio.sleep(running)


async def repair(cluster: Cluster, pathlet: str, *fault: str) -> tuple[float | None, bool]:
    """The time until a faulty pathlet's paths have left it, and whether all found another way."""
    users = [path for path, view in cluster.paths.items() if pathlet in view.pathlets]
    start = await cluster.impair(pathlet, *fault)
    end = await cluster.reach(
        users,
        lambda view: view.has_failed or (view.is_active and pathlet not in view.pathlets),
    )
    have_moved = not any(cluster.paths[path].has_failed for path in users)
    await cluster.impair(pathlet)
    return elapsed(start, end), have_moved


async def repairs(cluster: Cluster, name: str, count: int, *fault: str) -> Figures:
    """Gives the fault to pathlets in use, drawn at random, one after the other."""
    times = []
    without_way = 0
    for _ in range(count):
        in_use = {it for view in cluster.paths.values() if view.is_active for it in view.pathlets}
        seconds, have_moved = await repair(cluster, random.choice(sorted(in_use)), *fault)
        times.append(seconds)
        without_way += not have_moved
    known = [seconds for seconds in times if seconds is not None]
    return {
        f"{name}_s": times,
        f"{name}_worst_s": max(known) if len(known) == count else None,
        f"{name}_with_no_other_way": without_way,
    }


async def dead_exchange(cluster: Cluster) -> Figures:
    users = Counter(ixp for view in cluster.paths.values() for ixp in view.exchanges)
    [(busiest, _)] = users.most_common(1)
    across = {path for path, view in cluster.paths.items() if busiest in view.exchanges}
    faults_before = await cluster.isp_faults()
    cluster.changed.clear()
    start = time.time()
    pid = next(anchor["pid"] for anchor in cluster.status["anchors"] if anchor["ixp"] == busiest)
    os.kill(pid, signal.SIGKILL)

    def has_left(view: View) -> bool:
        return view.has_failed or (view.is_active and busiest not in view.exchanges)

    end = await cluster.reach(across, has_left)
    await asyncio.sleep(REST)
    views = [cluster.paths[path] for path in across]
    return {
        "dead_exchange": busiest,
        "dead_exchange_paths": len(across),
        "dead_exchange_s": elapsed(start, end),
        "dead_exchange_failed": sum(view.has_failed for view in views),
        "dead_exchange_still_across": sum(not has_left(view) for view in views),
        "dead_exchange_others_changed": len(cluster.changed - across),
        "dead_exchange_isp_faults": await cluster.isp_faults() - faults_before,
    }


async def measure(cluster: Cluster, options: argparse.Namespace) -> Figures:
    deadline = time.time() + PATIENCE
    while (active := sum(view.is_active for view in cluster.paths.values())) < options.paths:
        if time.time() > deadline:
            sys.exit(f"only {active} of {options.paths} paths are active")
        await asyncio.sleep(0.2)
    detour_moves = await cluster.settle()
    in_use = {pathlet for view in cluster.paths.values() for pathlet in view.pathlets}
    figures: Figures = {
        "anchors": len(cluster.status["anchors"]),
        "paths": options.paths,
        "pathlets_in_use": len(in_use),
        "detour_moves_before": detour_moves,
    }
    if options.busy:
        return figures | await sound(cluster, options.busy, len(os.sched_getaffinity(0)))
    if options.starved:
        starving = asyncio.create_task(starve(cluster))
        figures |= await sound(cluster, options.starved, 0)
        starving.cancel()
        return figures
    figures |= await sound(cluster, REST, 0)
    figures |= await repairs(cluster, "cut", options.cuts, "--cut")
    figures |= await repairs(cluster, "loss", options.losses, "--loss", "5%")
    return figures | await dead_exchange(cluster)


def missed(figures: Figures) -> list[str]:
    limits = TARGETS | dict.fromkeys(MUST_BE_ZERO, 0)
    measured = (key for key in limits if key in figures)
    return [key for key in measured if figures[key] is None or figures[key] > limits[key]]


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError
    return int(text)


async def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("cluster", type=Path)
    parser.add_argument("scenario", type=Path)
    parser.add_argument("--paths", type=positive, default=5000)
    parser.add_argument("--cuts", type=positive, default=10)
    parser.add_argument("--losses", type=positive, default=5)
    parser.add_argument("--busy", type=positive, metavar="SECONDS", help="only keep all cores busy")
    parser.add_argument("--starved", type=positive, metavar="SECONDS", help="only starve anchors")
    options = parser.parse_args()
    random.seed(1)
    cluster = Cluster(options.binary, options.cluster)
    await cluster.book(options.scenario / "requests.csv", options.paths)
    async with asyncio.TaskGroup() as tasks:
        watch = tasks.create_task(cluster.watch())
        figures = await measure(cluster, options)
        watch.cancel()
    figures["leader_changes"] = cluster.leader_changes
    misses = missed(figures)
    print(json.dumps({"ok": not misses, "missed": misses, **figures}, indent=2))
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))
