"""Prints a scenario's graph properties and minimum cuts, worked out by NetworkX."""

import collections
import csv
import json
import sys
from pathlib import Path

import networkx as nx


def main() -> None:
    with (Path(sys.argv[1]) / "pathlets.csv").open(encoding="utf8") as file:
        counts = collections.Counter((row["from"], row["to"]) for row in csv.DictReader(file))
    directed = nx.DiGraph((a, b, {"capacity": count}) for (a, b), count in counts.items())
    simple = directed.to_undirected()
    properties = {
        "ixps": len(simple),
        "pathlets": counts.total(),
        "diameter": nx.diameter(simple),
        "path_length": nx.average_shortest_path_length(simple),
        "clustering": nx.average_clustering(simple),
    }
    pairs = ((a, b) for a in directed for b in directed if a != b)
    cuts = [[a, b, nx.maximum_flow_value(directed, a, b)] for a, b in pairs]
    print(json.dumps({"properties": properties, "cuts": cuts}))


if __name__ == "__main__":
    main()
