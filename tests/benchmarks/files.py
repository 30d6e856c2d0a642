"""How quickly each reader refuses a file past a limit, and what ten times the usual size costs.

    files.py CXP [--only WORD]

All files are generated. A refusal must name its limit within 2 s, with 1 GB of address space.
Ten times the size may take 15 times the processor time and the memory. Needs GNU time and prlimit.
"""

import argparse
import bz2
import gzip
import io
import json
import random
import shutil
import struct
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

MIB = 1 << 20
MAX_SECONDS = 2.0
MAX_GROWTH = 15.0
ROOT = Path(__file__).resolve().parents[2]
WORKBOOKS = ROOT / "tests/fixtures/workbooks"
ASSIGN = "plan assign --servers servers.csv --tariffs tariffs.csv"
# Each reads the file `f`.
READERS = {
    "table": "billing percentile f",
    "members": "import members f --exchanges 1 --out out",
    "round trips": "import members members.csv --rtt f --out out",
    "transit routes": "plan transit --providers providers.csv --routes f",
    "prefixes": "import members members.csv --pfx2as f --out out",
    "AS links": f"{ASSIGN} --zipf 5 --as-rel f",
    "IX-F": "import ixf f --out out",
    "PeeringDB": "import peeringdb f --out out",
    "SNDlib": "import sndlib f --out out",
    "web log": "plan offload --probes probes.csv --sets sets.csv --clients clients.csv --log f",
    "MRT": f"{ASSIGN} --users users.csv --mrt f",
    "profile": "path list --profile f",
    "settings": "controller --config f",
    "pathlets": "simulate with-pathlets --out out.csv",
    "access": "simulate with-access --out out.csv",
    "requests": "simulate with-requests --out out.csv",
}
HELD = ["table", "pathlets", "prefixes", "AS links", "IX-F", "PeeringDB", "SNDlib"]
BY_LINE = ["table", "pathlets", "prefixes", "AS links", "SNDlib", "web log"]
JSON = ["IX-F", "PeeringDB", "SNDlib"]
TOML = ["profile", "settings"]

# A file's bytes, or the length of a file of zeros.
Content = bytes | int


class Run(NamedTuple):
    status: int
    message: str
    seconds: float
    cpu_seconds: float
    megabytes: float


class Limit(NamedTuple):
    name: str
    words: str
    readers: list[str]
    content: Callable[[], Content]


def lines(header: str, rows: Iterable[str]) -> bytes:
    return "\n".join([header, *rows, ""]).encode()


def address(number: int) -> str:
    return f"{11 + (number >> 16)}.{number >> 8 & 255}.{number & 255}.0"


def workbook(ending: str, content: Iterable[bytes]) -> bytes:
    """The test workbook, with other content in its sheet."""
    part = {"xlsx": "xl/worksheets/sheet2.xml", "ods": "content.xml"}[ending]
    packed = io.BytesIO()
    with (
        zipfile.ZipFile(WORKBOOKS / f"pathlets.{ending}") as old,
        zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            with new.open(name, "w") as file:
                file.writelines(content if name == part else [old.read(name)])
    return packed.getvalue()


def xlsx(rows: int) -> bytes:
    names = ["timestamp", "value"]
    header = "".join(f'<c t="inlineStr"><is><t>{name}</t></is></c>' for name in names)
    body = "".join(f"<row><c><v>{300 * n}</v></c><c><v>{n}</v></c></row>" for n in range(rows))
    sheet = f"<worksheet><sheetData><row>{header}</row>{body}</sheetData></worksheet>"
    return workbook("xlsx", [sheet.encode()])


def ods(rows: int, repeats: int = 1) -> bytes:
    def row(kind: str, key: str, values: Iterable[object]) -> str:
        start = f'<table:table-cell office:value-type="{kind}" office:{key}'
        cells = "".join(f'{start}="{value}"></table:table-cell>' for value in values)
        return f'<table:table-row table:number-rows-repeated="{repeats}">{cells}</table:table-row>'

    header = row("string", "string-value", ["timestamp", "value"])
    body = "".join(row("float", "value", [300 * n, n]) for n in range(rows))
    return workbook("ods", [f'<table:table table:name="a">{header}{body}</table:table>'.encode()])


@cache
def megabyte_of_rows() -> bytes:
    """It packs to about a tenth, as real tables do."""
    rng = random.Random(1)
    rows = (f"2030-01-01T00:00:00Z,{rng.randrange(10**6)}000000" for _ in range(MIB // 30))
    return lines("timestamp,value", rows)[:MIB]


def mrt_record(subtype: int, body: bytes) -> bytes:
    return struct.pack("!IHHI", 1, 13, subtype, len(body)) + body


def mrt(prefixes: int) -> bytes:
    peers = struct.pack("!IHHBIII", 1, 0, 1, 2, 1, 1, 64496)
    records = [mrt_record(1, peers)]
    for n in range(prefixes):
        attributes = bytes([0x40, 1, 1, 0, 0x40, 2, 10, 2, 2]) + struct.pack("!II", 64496, 64500)
        prefix = bytes([24]) + ((11 << 16) + n).to_bytes(3)
        entry = struct.pack("!HHIH", 1, 0, 1, len(attributes)) + attributes
        records.append(mrt_record(2, struct.pack("!I", n) + prefix + entry))
    return b"".join(records)


def ixf(members: int) -> bytes:
    ports = [{"ixp_id": ixp, "if_list": [{"if_speed": 1000}]} for ixp in [1, 2]]
    export = {
        "ixp_list": [{"ixp_id": ixp, "shortname": f"x{ixp}"} for ixp in [1, 2]],
        "member_list": [{"asnum": 1 + n, "connection_list": ports} for n in range(members)],
    }
    return json.dumps(export, indent=1).encode()


def peeringdb(ports: int) -> bytes:
    rows = [{"id": n, "ix_id": n % 99, "asn": 1 + n // 2, "speed": 1000} for n in range(ports)]
    exchanges = [{"id": n, "name": f"x{n}"} for n in range(99)]
    return json.dumps({"ix": {"data": exchanges}, "netixlan": {"data": rows}}).encode()


def sndlib_native(demands: int) -> bytes:
    start = "NODES (\nA\nB\n)\nLINKS (\nL ( A B ) 1 0 0 0 ( )\n)\nDEMANDS ("
    return lines(start, (f"D{n} ( A B ) 1 1 3" for n in range(demands))) + b")\n"


def sndlib_xml(demands: int) -> bytes:
    ends = "<source>A</source><target>B</target>"
    nodes = '<nodes><node id="A"/><node id="B"/></nodes>'
    links = f'<links><link id="L">{ends}</link></links>'
    start = f"<network><networkStructure>{nodes}{links}</networkStructure><demands>"
    rows = (f'<demand id="{n}">{ends}<demandValue>1</demandValue></demand>' for n in range(demands))
    return lines(start, rows) + b"</demands></network>"


def sndlib_json(demands: int) -> bytes:
    matrix = {a: {b: 1 for b in range(400)} for a in range(demands // 400)}
    nodes = [{"id": n} for n in range(400)]
    edges = [{"source": 0, "target": n} for n in range(1, 400)]
    return json.dumps({"graph": {"demands": matrix}, "nodes": nodes, "edges": edges}).encode()


def web_log(requests: int) -> bytes:
    def line(n: int) -> str:
        time = f"01/Jan/2030:20:{60 * n // requests:02}:00 +0000"
        return f'198.18.{n % 8}.{n % 250} - - [{time}] "GET /{n} HTTP/1.1" 200 1000'

    return lines("", map(line, range(requests)))


def transit_routes(count: int) -> bytes:
    """The example's day, repeated."""
    header, *rows = (ROOT / "examples/delivery/routes.csv").read_text().splitlines()
    return lines(header, (f"{day}-{row}" for day in range(count // len(rows)) for row in rows))


def table(header: str, row: Callable[[int], str]) -> Callable[[int], bytes]:
    return lambda count: lines(header, map(row, range(count)))


def limits() -> Iterator[Limit]:
    yield Limit("file", "256 MiB", HELD, lambda: 256 * MIB + 1)
    yield Limit("file", "16 GiB", ["web log", "MRT"], lambda: (16 << 30) + 1)
    yield Limit("file", "2 MiB", TOML, lambda: 2 * MIB + 1)
    yield Limit("line", "1 MiB", BY_LINE, lambda: b"," * 250 * MIB)
    yield Limit("quoted row", "1 MiB", ["table"], lambda: b'date,value\n"' + b"a\n" * MIB + b'"')
    too_long = struct.pack("!IHHI", 1, 13, 2, 2**32 - 1)
    yield Limit("record", "16 MiB", ["MRT"], lambda: mrt(1) + too_long)
    yield Limit("gzip", "256 MiB", HELD, lambda: gzip.compress(megabyte_of_rows()) * 300)
    yield Limit("bzip2", "256 MiB", ["table"], lambda: bz2.compress(megabyte_of_rows()) * 300)
    spaces = (b" " * 99 + b"\n") * 80_000
    for name, packed in [("gzip", gzip.compress(spaces)), ("bzip2", bz2.compress(spaces))]:
        blank = partial(bytes, packed * 2000)
        yield Limit(f"{name} ratio", "200 times", [*HELD, "web log"], blank)
        yield Limit(name, "2 MiB", TOML, blank)
    yield Limit("gzip ratio", "200 times", ["MRT"], lambda: gzip.compress(mrt(0) * 10**5) * 2000)
    for ending in ["xlsx", "ods"]:
        yield Limit(ending, "256 MiB", ["table"], partial(workbook, ending, [b" " * MIB] * 300))
    yield Limit("ods cells", "8000000 cells", ["table"], lambda: ods(9, repeats=10**6))
    yield Limit("JSON nesting", "100 levels", JSON, lambda: b'{"a":' + b"[" * 250 * MIB)
    yield Limit("JSON values", "2000000", JSON, lambda: b'{"a":[' + b"{}," * 80 * MIB)
    yield Limit("XML nesting", "100 levels", ["SNDlib"], lambda: b"<a>" * 10**6)
    yield Limit("XML tags", "2000000 tags", ["SNDlib"], lambda: b"<a/>" * 60 * MIB)
    attributes = b"<a " + b'b="" ' * 10**6 + b"/>"
    yield Limit("XML attributes", "100 attributes", ["SNDlib"], lambda: attributes)
    yield Limit("nodes", "4096 nodes", ["SNDlib"], lambda: b"NODES (\n" + b"a\n" * 120 * MIB)
    yield Limit("demands", "1000000 demands", ["SNDlib"], lambda: sndlib_native(2 * 10**6))
    yield Limit("TOML nesting", "recurs", TOML, lambda: b"a = " + b"[" * MIB)


def sizes() -> Iterator[tuple[str, str, int, Callable[[int], bytes]]]:
    """A name, the reader, the usual number of records, and a file of so many."""
    yield "samples", "table", 9000, table("timestamp,value", lambda n: f"{300 * n},{n}")
    yield "samples, xlsx", "table", 9000, xlsx
    yield "samples, ods", "table", 9000, ods
    header = "id,asn,from,to,bandwidth_mbps,latency_ms"
    yield "pathlets", "pathlets", 50_000, table(header, lambda n: f"p{n},{1 + n % 999},a,b,100,5")
    header = "prefix,asn,ixp,latency_ms"
    yield "access rows", "access", 50_000, table(header, lambda n: f"{address(n)}/24,1,a,2")
    header = "id,src,dst,bandwidth_mbps,max_latency_ms"
    yield "requests", "requests", 10_000, table(header, lambda n: f"r{n},a,b,1,50")
    yield "members", "members", 40_000, table("ix_id,asn", lambda n: f"{n % 99},{1 + n // 2}")
    header = "source,destination,rtt_ms"
    yield "round trips", "round trips", 60_000, table(header, lambda n: f"a{n // 250},b{n % 250},9")
    yield "transit routes", "transit routes", 6000, transit_routes
    yield "prefixes", "prefixes", 500_000, table("#", lambda n: f"{address(n)}\t24\t{1 + n % 999}")
    links = (ROOT / "examples/delivery/as-rel.txt").read_text()
    yield "AS links", "AS links", 150_000, table(links, lambda n: f"64496|{100_000 + n}|-1")
    yield "IX-F members", "IX-F", 2000, ixf
    yield "PeeringDB ports", "PeeringDB", 40_000, peeringdb
    yield "SNDlib demands", "SNDlib", 14_000, sndlib_native
    yield "SNDlib demands, XML", "SNDlib", 14_000, sndlib_xml
    yield "SNDlib demands, JSON", "SNDlib", 14_000, sndlib_json
    yield "log lines", "web log", 100_000, web_log
    yield "MRT routes", "MRT", 50_000, mrt


def prepare(folder: Path) -> None:
    """The files that the commands need beside `f`."""
    shutil.copytree(ROOT / "examples/delivery", folder, dirs_exist_ok=True)
    (folder / "users.csv").write_text("where,users\n64500,1\n")
    (folder / "members.csv").write_text("ix_id,asn\n1,1\n2,1\n")
    files = {
        "ixps": "id,name,latitude,longitude\na,a,,\nb,b,,\n",
        "pathlets": "id,asn,from,to,bandwidth_mbps,latency_ms\np,1,a,b,1000000,5\n",
        "requests": "id,src,dst,bandwidth_mbps,max_latency_ms\nr,a,b,1,50\n",
    }
    for varied in ["pathlets", "access", "requests"]:
        scenario = folder / f"with-{varied}"
        scenario.mkdir()
        for name in files.keys() - {varied}:
            (scenario / f"{name}.csv").write_text(files[name])
        (scenario / f"{varied}.csv").symlink_to("../f")


def write(folder: Path, content: Content) -> None:
    with (folder / "f").open("wb") as file:
        if isinstance(content, int):
            file.truncate(content)
        else:
            file.write(content)


def run(cxp: Path, folder: Path, reader: str, cap: str = "unlimited") -> Run:
    timed = ["/usr/bin/time", "--quiet", "--output=usage", "--format=%e %U %S %M"]
    command = [*timed, "prlimit", f"--as={cap}", str(cxp), *READERS[reader].split()]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    seconds, user, system, kilobytes = map(float, (folder / "usage").read_text().split())
    return Run(done.returncode, done.stderr, seconds, user + system, kilobytes / 1000)


def check_limit(cxp: Path, folder: Path, limit: Limit) -> bool:
    write(folder, limit.content())
    all_met = True
    for reader in limit.readers:
        result = run(cxp, folder, reader, cap="1000000000")
        is_refused = result.status == 2 and limit.words in result.message
        verdict = "" if result.seconds <= MAX_SECONDS else "  MISSED"
        if not is_refused:
            verdict = f"  MISSED, status {result.status}: {result.message[:200]!r}"
        cost = f"{result.seconds:5.2f} s {result.megabytes:4.0f} MB"
        print(f"{limit.name:15}{limit.words:16}{reader:10}{cost}{verdict}", flush=True)
        all_met &= not verdict
    return all_met


def check_growth(cxp: Path, folder: Path, reader: str, files: Iterable[bytes]) -> bool:
    results = []
    for content in files:
        write(folder, content)
        runs = [run(cxp, folder, reader) for _ in range(2)]
        results.append(min(runs, key=lambda result: result.cpu_seconds))
        if results[-1].status != 0:
            print(f"MISSED, status {results[-1].status}: {results[-1].message[:200]!r}")
            return False
    usual, large = results
    # GNU time counts in hundredths of a second, which says little of a very short run.
    time = large.cpu_seconds / max(usual.cpu_seconds, 0.05)
    memory = large.megabytes / usual.megabytes
    is_met = max(time, memory) <= MAX_GROWTH
    costs = [f"{result.cpu_seconds:6.2f} s {result.megabytes:4.0f} MB" for result in results]
    growth = f"time x{time:4.1f}, memory x{memory:4.1f}"
    print(*costs, growth + ("" if is_met else "  MISSED"), sep=", ", flush=True)
    return is_met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cxp", type=lambda path: Path(path).resolve())
    parser.add_argument("--only", default="", help="limits, sizes, or a word in the name of one")
    arguments = parser.parse_args()
    all_met = True
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        prepare(folder)
        for limit in limits():
            if arguments.only in f"limits {limit.name}":
                all_met &= check_limit(arguments.cxp, folder, limit)
        for name, reader, usual, content in sizes():
            if arguments.only in f"sizes {name}":
                print(f"{usual:7} {name:21}", end="")
                files = map(content, [usual, 10 * usual])
                all_met &= check_growth(arguments.cxp, folder, reader, files)
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
