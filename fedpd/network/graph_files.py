"""Graphs from edge lists and GraphML files."""

import csv
import re
from itertools import count, takewhile
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from fedpd.data.numbers import is_number, plain
from fedpd.data.readers.text import decode, read_bytes
from fedpd.errors import FedpdError
from fedpd.limits import MAX_EDGES

HEADERS = re.compile(r"source|target|from|to|src|dst|u|v|sender|receiver|node[ _]?[12ab]", re.IGNORECASE)


def read_graphs(pattern: str, directed: bool) -> list[Any]:
    """If all nodes are whole numbers they are sorted as such, and otherwise as text."""
    import networkx as nx

    paths = [Path(pattern.replace("{round}", "0")).expanduser()]
    if "{round}" in pattern:
        paths += takewhile(Path.exists, (Path(pattern.replace("{round}", str(k))).expanduser() for k in count(1)))
    graphs = [_read(path, directed) for path in paths]
    nodes = {node for graph in graphs for node in graph}
    if not nodes:
        raise FedpdError(f"{paths[0]} holds no links.")
    numbered = {node: int(name) for node in nodes if (name := plain(node.removeprefix("n"))).isdecimal()}
    if len(numbered) == len(nodes):
        return [nx.relabel_nodes(graph, numbered) for graph in graphs]
    if 2 * len(numbered) > len(nodes):
        raise FedpdError(
            f"the nodes of {pattern} are numbers, but for {min(nodes - numbered.keys())!r}. Mend that line."
        )
    return graphs


def _read(path: Path, directed: bool) -> Any:
    import networkx as nx

    text = decode(read_bytes(path), path)
    if text.lstrip().startswith("<"):
        if "<!ENTITY" in text:
            raise FedpdError(f"{path} defines XML entities, which a GraphML file has no need of.")
        try:
            return nx.parse_graphml(re.sub(r"^<\?xml[^>]*>", "", text.strip()))
        except (ParseError, nx.NetworkXError, KeyError, ValueError) as error:
            raise FedpdError(f"{path} is not a GraphML file: {error}.") from None
    if text.count("\n") > MAX_EDGES:
        raise FedpdError(f"{path} has more than the limit of {MAX_EDGES:,} links.")
    graph, most = nx.DiGraph() if directed else nx.Graph(), 3
    # A spreadsheet's error, such as #N/A, is no comment.
    cut = (
        (n, line, _cells(re.split(r"#(?![A-Z/0]+[!?]|N/A)|\{", line)[0].strip()))
        for n, line in enumerate(text.split("\n"), 1)
    )
    rows = [row for row in cut if row[2] and not row[1].lower().startswith("sep=")]
    if len(rows) > 1 and all(len(cells) == len(rows) and {*map(plain, cells)} <= {"0", "1"} for _, _, cells in rows):
        raise FedpdError(f"{path} looks like an adjacency matrix. Write one link a line, as in: 0,1")
    for place, (number, line, cells) in enumerate(rows):
        above_numbers = len(rows) > 1 and not any(map(is_number, cells)) and all(map(is_number, rows[1][2][:2]))
        if place == 0 and len(cells) > 1 and (above_numbers or all(map(HEADERS.fullmatch, cells[:2]))):
            most = len(cells)
        elif 2 <= len(cells) <= most and all(cells[:2]):
            graph.add_edge(*cells[:2])
        else:
            raise FedpdError(
                f"{path}, line {number}: expected two nodes (and a weight, which is ignored): {line[:60]!r}."
            )
    return graph


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in "\t;,|" if mark in line), " ")
    cells = [
        cell.strip()
        for cell in next(csv.reader([line[:1000].replace("\xa0", " ")], delimiter=separator, skipinitialspace=True), [])
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells
