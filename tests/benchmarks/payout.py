"""How near rounds bring the payout to the optimum, after cheaper pathlets have appeared.

    payout.py CXP [--other CXP] [--seeds N] [--reservations N]

Everything is generated: six exchanges in a plane, dear pathlets with room for all, and reservations
with different bounds, of one size or of several. Then cheap pathlets appear, with room for a part
of them. The optimum is HiGHS's, over every loop-free path. `--other` runs another build too.
"""

import argparse
import csv
import json
import math
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_matrix

EXCHANGES = [f"x{number}" for number in range(6)]
TARGET = 1.02
MAX_ROUNDS = 60
SOLVER_SECONDS = 30


class Pathlet(NamedTuple):
    id: str
    asn: int
    start: str
    end: str
    mbps: int
    ms: int
    price: float


class Request(NamedTuple):
    id: str
    src: str
    dst: str
    mbps: int
    ms: int


class Case(NamedTuple):
    dear: list[Pathlet]
    cheap: list[Pathlet]
    requests: list[Request]


def generate(seed: int, count: int, sizes: list[int]) -> Case:
    dice = random.Random(seed)
    places = {name: (dice.uniform(0, 60), dice.uniform(0, 60)) for name in EXCHANGES}
    pairs = list(permutations(EXCHANGES, 2))
    least = {(a, b): 5 + round(math.dist(places[a], places[b])) for a, b in pairs}
    requests = []
    for number in range(count):
        pair = dice.choice(pairs)
        bound = round(least[pair] * dice.uniform(1, 2.5))
        requests.append(Request(f"r{number}", *pair, dice.choice(sizes), bound))
    total = sum(request.mbps for request in requests)
    case = Case([], [], requests)
    for a, b in pairs:
        price = round(dice.uniform(8, 12), 2)
        case.dear.append(Pathlet(f"dear-{a}-{b}", 64512, a, b, total, least[a, b], price))
        for number in range(3):
            mbps = 100 * max(1, round(total / len(pairs) * dice.uniform(0.1, 0.5) / 100))
            ms = round(least[a, b] * dice.uniform(1, 2))
            price = round(dice.uniform(1, 4), 2)
            name = f"cheap{number}-{a}-{b}"
            case.cheap.append(Pathlet(name, 64513 + number, a, b, mbps, ms, price))
    return case


def write(folder: Path, case: Case) -> None:
    offer = "id,asn,from,to,bandwidth_mbps,latency_ms,price_per_mbps"
    files: list[tuple[str, str, list[Any]]] = [
        ("ixps.csv", "id,name,latitude,longitude", [(name, name, "", "") for name in EXCHANGES]),
        ("pathlets.csv", offer, case.dear),
        ("cheap.csv", offer, case.cheap),
        ("requests.csv", "id,src,dst,bandwidth_mbps,max_latency_ms", case.requests),
    ]
    for name, header, rows in files:
        with (folder / name).open("w", newline="") as file:
            csv.writer(file).writerows([header.split(","), *rows])


def paths(pathlets: list[Pathlet], request: Request, dearest: float) -> Iterator[list[int]]:
    """All that meet the bound and cost no more than the dear pathlet, which always has room."""
    stack: list[tuple[list[str], list[int], int, float]] = [([request.src], [], 0, 0)]
    while stack:
        visited, path, ms, price = stack.pop()
        if visited[-1] == request.dst:
            yield path
            continue
        for index, hop in enumerate(pathlets):
            is_next = hop.start == visited[-1] and hop.end not in visited
            if is_next and ms + hop.ms <= request.ms and price + hop.price <= dearest:
                stack.append(([*visited, hop.end], [*path, index], ms + hop.ms, price + hop.price))


def optimum(case: Case) -> tuple[float, float]:
    """The best payout that HiGHS finds, and its lower bound."""
    pathlets = case.dear + case.cheap
    direct = {(hop.start, hop.end): hop.price for hop in case.dear}
    costs: list[float] = []
    cells = []
    for row, request in enumerate(case.requests):
        for path in paths(pathlets, request, direct[request.src, request.dst]):
            cells.append((1, row, len(costs)))
            cells += [(request.mbps, len(case.requests) + index, len(costs)) for index in path]
            costs.append(request.mbps * sum(pathlets[index].price for index in path))
    values, rows, columns = zip(*cells, strict=True)
    lower = [1] * len(case.requests) + [0] * len(pathlets)
    upper = [1] * len(case.requests) + [hop.mbps for hop in pathlets]
    matrix = coo_matrix((values, (rows, columns)), shape=(len(upper), len(costs)))
    result = milp(
        costs,
        constraints=LinearConstraint(matrix, lower, upper),
        integrality=np.ones(len(costs)),
        bounds=Bounds(0, 1),
        options={"time_limit": SOLVER_SECONDS, "mip_rel_gap": 0.001},
    )
    return result.fun, result.mip_dual_bound


def settle(binary: str, case: Case) -> tuple[float, int, int]:
    """The payout once two rounds in a row move nothing, and the rounds and moves until then."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write(folder, case)
        lab = folder / "lab"
        env = {**os.environ, "CXP_PROFILE": str(lab / "operator.toml")}
        env["CXP_RECONFIGURE_INTERVAL"] = "0s"

        def cxp(*words: object) -> Any:  # noqa: ANN401
            return json.loads(
                subprocess.check_output([binary, *map(str, words), "--json"], env=env)
            )

        try:
            cxp("cluster", "up", "--dir", lab, "--scenario", folder, "--nodes", 1)
            replay = cxp("replay", folder / "requests.csv", "--out", folder / "out.csv")
            assert replay["accepted"] == len(case.requests), replay
            cxp("pathlet", "advertise", folder / "cheap.csv")
            moved: list[int] = []
            while moved[-2:] != [0, 0] and len(moved) < MAX_ROUNDS:
                # A leg that is still draining cannot move again.
                time.sleep(1)
                moved.append(cxp("reconfigure")["moved"])
            assert cxp("audit")["ok"]
            prices = {hop.id: hop.price for hop in case.dear + case.cheap}
            payout = sum(
                path["bandwidth_mbps"] * sum(prices[hop] for hop in path["pathlets"])
                for path in cxp("path", "list")
            )
            return payout, len(moved) - 2, sum(moved)
        finally:
            cxp("cluster", "down", "--dir", lab)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cxp")
    parser.add_argument("--other")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--reservations", type=int, default=400)
    options = parser.parse_args()
    worst = 0.0
    for seed in range(1, options.seeds + 1):
        for sizes in [[100], [50, 100, 200, 300, 500]]:
            case = generate(seed, options.reservations, sizes)
            best, bound = optimum(case)
            payout, rounds, moves = settle(options.cxp, case)
            worst = max(worst, payout / best)
            line = f"seed {seed}, sizes {sizes}: {payout / best:.4f} of the optimum found"
            line += f" and {payout / bound:.4f} of its bound, in {rounds} rounds and {moves} moves"
            if options.other:
                line += f"; the other build: {settle(options.other, case)[0] / best:.2f}"
            print(line, flush=True)
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())
