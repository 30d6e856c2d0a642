"""The figures of the planners for content providers, and their check against SciPy's HiGHS.

    tests/benchmarks/delivery.py CXP [DATA] [--only NAME,...]

DATA is a folder of public data. Without it, the parts that need it are left out. Whatever this
writes itself is generated. It fails if a plan is further from the optimum than the manual says.
"""

import argparse
import csv
import json
import math
import random
import re
import socket
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

from scipy.optimize import linprog
from scipy.sparse import coo_array

Route = tuple[int, str, int, str, float, float]
Ports = dict[tuple[str, str], tuple[float, float]]
TRANSIT = "plan transit --routes routes.csv --providers providers.csv"


def write(name: str, header: str, rows: Iterable[Iterable[object]]) -> None:
    with Path(name).open("w", newline="") as file:
        csv.writer(file).writerows([header.split(","), *rows])


def cxp(line: str) -> dict[str, Any]:
    return dict(json.loads(subprocess.check_output(["./cxp", "--json", *line.split()])))


def market(seed: int, pops: int, ases: int, hours: int, slack: float) -> tuple[list[Route], Ports]:
    """Six providers, the cheaper the slower. Demand is heavy-tailed, and follows the day."""
    rng, routes = random.Random(seed), []
    ports: Ports = {}
    for pop in (f"pop{number}" for number in range(pops)):
        sizes = [rng.lognormvariate(0, 1 + seed % 3 / 2) for _ in range(ases)]
        room = max(slack * sum(sizes) / 6, max(sizes))
        ports |= {(pop, f"p{at}"): (round(0.3 * 1.3**at, 3), round(room, 3)) for at in range(6)}
        for asn, size in enumerate(sizes, 1):
            base = rng.uniform(20, 150)
            delays = [base * rng.lognormvariate(0.04 * (5 - at), 0.15) for at in range(6)]
            for hour in range(hours):
                swing = (0.6 + 0.35 * math.cos(hour / 24 * math.tau)) * rng.uniform(0.9, 1.05)
                mbps = round(size * swing, 3)
                routes += [
                    (hour, pop, asn, f"p{at}", mbps, round(delays[at], 1)) for at in range(6)
                ]
    write("routes.csv", "period,pop,asn,provider,demand_mbps,latency_ms", routes)
    rows = [(*port, *terms) for port, terms in ports.items()]
    write("providers.csv", "pop,provider,price_per_mbps,capacity_mbps", rows)
    return routes, ports


def optimum(routes: list[Route], ports: Ports, gamma: float) -> float:
    """Of one PoP in one hour, by an LP solver."""
    columns, names = range(len(routes)), list(ports)
    costs = [ports[pop, via][0] * mbps + gamma * ms for _, pop, _, via, mbps, ms in routes]
    whole = coo_array(([1] * len(routes), ([route[2] - 1 for route in routes], columns)))
    places = [names.index((route[1], route[3])) for route in routes]
    loads = coo_array(([route[4] for route in routes], (places, columns)))
    capacities = [capacity for _, capacity in ports.values()]
    return float(linprog(costs, loads, capacities, whole, [1] * whole.shape[0]).fun)


def optimality(_: Path | None) -> None:
    worst = 0.0
    for seed in range(12):
        gamma, slack = [0, 0.005, 0.05, 1][seed % 4], [1.05, 2][seed // 6]
        best = optimum(*market(seed, 1, 3000, 1, slack), gamma)
        split, whole = (cxp(f"{TRANSIT} --gamma {gamma} {how}") for how in ["--split", ""])
        assert abs(split["objective"] / best - 1) < 1e-7, seed
        worst = max(worst, whole["objective"] / best - 1)
    print(f"transit, 12 cases of 3,000 ASes: split equals the LP; whole is within {worst:.3%}")
    assert worst < 0.005


def transit(_: Path | None) -> None:
    market(1, 19, 16_752, 1, 1.5)
    started = time.monotonic()
    cxp(f"{TRANSIT} --gamma 0.05 --out plan.csv")
    print(f"transit, 19 PoPs with 16,752 ASes each: {time.monotonic() - started:.1f} s")
    market(1, 2, 60, 168, 4)
    for billing in ["usage", "p95"]:
        plan = cxp(f"{TRANSIT} --billing {billing} --split")
        saved, added = plan["saving_percent"], plan["added_latency_ms"]
        print(f"transit, a week on {billing}: the knee saves {saved:.0f}% and adds {added:.1f} ms")


def flow(_: Path | None) -> None:
    """2,000 clusters far apart, and 11 sets with just enough capacity."""
    rng = random.Random(1)
    hosts = {
        f"10.{at // 250}.{at % 250}.0": [rng.uniform(0, 150) for _ in "xyzw"] for at in range(2400)
    }
    names = list(hosts)
    probes = [(a, b, math.dist(hosts[a], hosts[b])) for a in names[:15] for b in names]
    write("probes.csv", "source,destination,rtt_ms", probes)
    sets = [(f"s{at}", " ".join(rng.sample(names, 8)), 300, at) for at in range(11)]
    write("sets.csv", "set,servers,capacity_mbps,price_per_mbps", sets)
    line = '{} - - [01/Jan/2030:00:{:02}:00 +0000] "GET /" 200 {}\n'
    hits = (line.format(name, at, rng.randrange(20_000_000)) for at in range(20) for name in names)
    Path("log").write_text("".join(hits))
    plan = cxp("plan offload --log log --probes probes.csv --sets sets.csv --threshold 80ms")
    print(
        f"offload, {plan['clusters']} clusters and 11 sets: {plan['slowest_map_ms']:.0f} ms a map"
    )


def offload(data: Path | None) -> None:
    """The paper's server sets, in its proportions, at random sites. Home is free."""
    if data is None:
        return
    pings, log = data / "latency/pings-2020-07.csv.gz", data / "traffic/nasa-1995-08-01.log.gz"
    print("coordinates:", cxp(f"analyze coordinates --rtt {pings}"))
    sizes = [4, 4, 92, 98, 91, 24, 3, 41, 4, 4, 2]
    models = "MIN MIN MIN2 MIN2 MIN2 MIN LBP MIN2 MIN WGT LBP".split()
    sites = sorted({row.split(",")[0] for row in subprocess.getoutput(f"zcat {pings}").split()[1:]})
    rng, mean_mbps, sets = random.Random(1), 0.06, []
    for at, (size, model) in enumerate(zip(sizes, models, strict=True)):
        share = 2 if at == 0 else 1 if size < 5 else 2 if size < 25 else 3 if size <= 50 else 20
        price = 0 if at == 0 else 100 + size
        sets.append((at, " ".join(rng.sample(sites, size)), model, share * mean_mbps / 2, price))
    write("sets.csv", "set,servers,model,capacity_mbps,price_per_mbps", sets)
    for period, headroom in [("60s", 0), ("60s", 2), ("15min", 0), ("15min", 2)]:
        options = f"--scatter --skip-bad-lines --period {period} --headroom {headroom}"
        for run in cxp(f"plan offload --log {log} --probes {pings} --sets sets.csv {options}")[
            "runs"
        ]:
            figures = ", ".join(f"{key} {run[key]:.2f}" for key in ["fees", "penalties", "to_cop"])
            case = f"by {period}, headroom {headroom}, {run['threshold_ms']:.0f} ms"
            print(f"offload {case}, {run['strategy']}: {figures}")


def assign(data: Path | None) -> None:
    """Servers in the 50 best-connected ASes that have a provider, each with tariffs of its own."""
    if data is None:
        return
    graph, rng = data / "as-rel/20131101.as-rel.txt.bz2", random.Random(1)
    links = [row.split("|") for row in subprocess.getoutput(f"bzcat {graph}").splitlines()]
    degrees = Counter(asn for link in links if link[0].isdigit() for asn in link[:2])
    customers = {link[1] for link in links if link[-1] == "-1"}
    homes = [asn for asn, _ in degrees.most_common() if asn in customers][:50]
    write("servers.csv", "server,asn,capacity_mbps", [(f"s{asn}", asn, 900) for asn in homes])
    tariffs = []
    for asn in homes:
        level = rng.uniform(0.7, 1.3)
        for step, route in enumerate(["on-net", "customer", "peer", "provider"], 1):
            tariffs.append((asn, route, round(step * level, 3), round(0.08 * step * level, 3)))
    coarse = [
        (asn, "off-net" if route == "peer" else route, price, discount)
        for asn, route, price, discount in tariffs
        if route in ("on-net", "peer")
    ]
    files = f"--servers servers.csv --tariffs tariffs.csv --as-rel {graph} --root {homes[0]}"
    for kinds, rows in [(4, tariffs), (2, coarse)]:
        write("tariffs.csv", "asn,route,price_per_mbps,price_discount", rows)
        for policy in cxp(f"plan assign {files} --zipf 30000 --departures 30%")["policies"]:
            print(f"assign, {kinds} tariffs an ISP:", policy)


@contextmanager
def running(*command: str) -> Iterator[None]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            yield
        finally:
            server.terminate()


def queries_a_second(port: int) -> float:
    while not subprocess.getoutput(
        f"dig @127.0.0.1 -p {port} +short +time=1 www.example.com"
    ).startswith("192"):
        time.sleep(0.1)
    said = subprocess.getoutput(
        f"dnsperf -s 127.0.0.1 -p {port} -d queries -l 5 -E 8:00011800c61203"
    )
    return float(re.findall(r"Queries per second: +([\d.]+)", said)[0])


def steer(_: Path | None) -> None:
    """One thread each. Needs Debian's nsd, dnsperf and bind9-dnsutils."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    Path("queries").write_text("www.example.com A\n")
    Path("zone").write_text(
        "$TTL 20\n@ SOA ns hostmaster 1 1 1 1 1\n@ NS ns.example.net.\nwww A 192.0.2.10\n"
    )
    here = Path.cwd()
    files = "".join(f" {key}: {here}/{key}\n" for key in ["pidfile", "zonelistfile", "xfrdfile"])
    Path("nsd.conf").write_text(
        f'server:\n ip-address: 127.0.0.1@{port}\n username: ""\n database: ""\n rrl-ratelimit: 0\n'
        f" minimal-responses: yes\n xfrdir: {here}\n{files}remote-control:\n control-enable: no\n"
        f"zone:\n name: example.com\n zonefile: {here}/zone\n"
    )
    with running("/usr/sbin/nsd", "-d", "-c", "nsd.conf"):
        theirs = queries_a_second(port)
    example = Path(__file__).parents[2] / "examples/delivery"
    inputs = [f"--{name}={example}/{name}.csv" for name in ["probes", "sets", "clients"]]
    with running(
        "./cxp", "steer", "offload", "--name=www.example.com", f"--listen=127.0.0.1:{port}", *inputs
    ):
        ours = queries_a_second(port)
    print(f"steer: {ours:.0f} queries a second, NSD {theirs:.0f}, ratio {ours / theirs:.2f}")


def main() -> None:
    parts = {part.__name__: part for part in [optimality, transit, flow, offload, assign, steer]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cxp", type=lambda text: Path(text).resolve())
    parser.add_argument("data", type=lambda text: Path(text).resolve(), nargs="?")
    parser.add_argument("--only", default=",".join(parts))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("cxp").symlink_to(arguments.cxp)
        for name in arguments.only.split(","):
            parts[name](arguments.data)


if __name__ == "__main__":
    main()
