"""Graphs from edge lists, and from GraphML and GML files."""

import csv
import re
from itertools import count, takewhile
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

from fedpd.data.numbers import is_number, plain
from fedpd.data.readers.text import read_text
from fedpd.errors import FedpdError
from fedpd.limits import MAX_EDGES

SOURCE = re.compile(r"(source|from|src|sender)([ _]?(id|node|site))?|u|node[ _]?[1a]", re.IGNORECASE)
TARGET = re.compile(r"(target|to|dst|dest|destination|receiver)([ _]?(id|node|site))?|v|node[ _]?[2b]", re.IGNORECASE)
SEPARATORS = "\t;,|"
NO_NODE = re.compile(r"|unnamed: \d+|index|id|edge([ _]?id)?|weight", re.IGNORECASE)


def read_graphs(pattern: str, directed: bool) -> list[Any]:
    """The graph in a file, or one for each file of a pattern with {round}.

    If all nodes are whole numbers they are sorted as such, and otherwise as text.
    """
    import networkx as nx

    paths = [Path(pattern.replace("{round}", "0")).expanduser()]
    if "{round}" in pattern:
        paths += takewhile(Path.exists, (Path(pattern.replace("{round}", str(k))).expanduser() for k in count(1)))
    graphs = [_read(path, directed) for path in paths]
    first = list(graphs[0])[:2]
    apart = len(graphs[0]) > 2 and all(set(nx.all_neighbors(graphs[0], node)) <= set(first) for node in first)
    if apart and len(graphs) == 1:
        raise FedpdError(
            f"the graph is disconnected: {first[0]!r} and {first[1]!r} have no link to the rest. If they are the "
            f"header of {paths[0]}, call those columns source and target."
        )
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

    text = read_text(path)
    if text.lstrip().startswith("<"):
        return _graphml(text, path)
    if re.search(r"(?m)^\s*graph\s*\[", text[:10_000]):
        return _gml(text, path)
    if text.count("\n") > MAX_EDGES:
        raise FedpdError(f"{path} has more than the limit of {MAX_EDGES:,} links.")
    graph = nx.DiGraph() if directed else nx.Graph()
    # A spreadsheet's error, such as #N/A, is no comment.
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        cells = _cells(re.split(r"#(?![A-Z/0]+[!?]|N/A)|\{", line)[0].strip())
        if cells and not line.lower().startswith("sep="):
            rows.append((number, line, cells))
    if len(rows) > 1 and all(len(cells) == len(rows) and {*map(plain, cells)} <= {"0", "1"} for _, _, cells in rows):
        raise FedpdError(f"{path} looks like an adjacency matrix. Write one link a line, as in: 0,1")
    if len(rows) > 1 and rows[0][1].startswith("\t") and not rows[1][1].startswith("\t"):
        rows[0][2].insert(0, "")  # the column of an index has no name
    if rows:
        rows = _commented_header(text, rows[0][2]) + rows
    ends, most = [0, 1], 3
    if rows and (named := _ends_in_header(rows[0][2], rows[1][2] if rows[1:] else [])):
        _, line, header = rows.pop(0)
        ends, most = named, len(header)
        if line.rstrip("\r").endswith(tuple(SEPARATORS)):  # a last column without a name
            most += 1
    for number, line, cells in rows:
        if not (max(ends) < len(cells) <= most and all(cells[k] for k in ends)):
            raise FedpdError(
                f"{path}, line {number}: expected two nodes (and a weight, which is ignored): {line[:60]!r}."
            )
        graph.add_edge(*(cells[k] for k in ends))
    return graph


def _graphml(text: str, path: Path) -> Any:
    """A node with a graph inside, as yEd writes a group, stands for that graph's nodes, unless it has a link."""
    import networkx as nx

    if "<!ENTITY" in text:
        raise FedpdError(f"{path} defines XML entities, which a GraphML file has no need of.")
    try:
        root = fromstring(re.sub(r"^<\?xml[^>]*>", "", text.strip()))
        (top,) = root.findall("{*}graph")[:1]
        links = [(edge.attrib["source"], edge.attrib["target"], edge) for edge in top.iterfind(".//{*}edge")]
        nodes = [node.attrib["id"] for node in top.iterfind(".//{*}node") if node.find("{*}graph") is None]
    except (ParseError, KeyError, ValueError) as error:
        raise FedpdError(f"{path} is not a GraphML file: {error}.") from None
    if top.find(".//{*}hyperedge") is not None:
        raise FedpdError(f"{path} has hyperedges, and a link joins just two nodes.")
    usual = str(top.get("edgedefault") == "directed").lower()
    arcs = [edge.get("directed", usual) in ("true", "1") for _, _, edge in links]
    graph = nx.DiGraph() if any(arcs) else nx.Graph()
    graph.add_nodes_from(nodes)
    for (source, target, _), one_way in zip(links, arcs, strict=True):
        graph.add_edges_from([(source, target)] if one_way else [(source, target), (target, source)])
    return graph


def _gml(text: str, path: Path) -> Any:
    """The nodes go by their labels if each has its own, and otherwise by their ids."""
    import networkx as nx

    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", re.sub(r"\bmultigraph\s+[01]", "", text), count=1)
    try:
        graph = nx.parse_gml(re.sub(r"[^\x00-\x7f]", lambda letter: f"&#{ord(letter[0])};", text), label=None)
    except (nx.NetworkXError, RecursionError, TypeError, ValueError, AttributeError) as error:
        raise FedpdError(f"{path} is not a GML file: {error}.") from None
    labels = {node: str(label) for node, label in graph.nodes(data="label") if label not in (None, "")}
    simple = nx.DiGraph(graph) if graph.is_directed() else nx.Graph(graph)
    return nx.relabel_nodes(simple, labels if len(set(labels.values())) == len(graph) else str)


def _ends_in_header(first: list[str], second: list[str]) -> list[int] | None:
    """The two columns of nodes, or None if the first line is no header.

    They are those that it calls source and target, or else its first two that may hold nodes.
    """
    named = [place for end in (SOURCE, TARGET) for place, cell in enumerate(first) if end.fullmatch(cell)]
    if len(named) == 2 and SOURCE.fullmatch(first[named[0]]) and TARGET.fullmatch(first[named[1]]):
        return named
    ends = [place for place, cell in enumerate(first) if not NO_NODE.fullmatch(cell)][:2]
    above_numbers = len(ends) == 2 and all(k < len(second) and is_number(second[k]) for k in ends)
    surely = len(ends) == 2 and any(cell.casefold() in ("", "weight") for cell in first)
    return ends if surely or (above_numbers and not any(map(is_number, first))) else None


def _commented_header(text: str, first: list[str]) -> list[tuple[int, str, list[str]]]:
    """The header in a first line such as `# source target`, as NumPy writes it: a list of one row, or of none."""
    line = text.partition("\n")[0]
    cells = _cells(line.removeprefix("#").strip()) if line.startswith("#") else []
    fits = len(cells) == len(first) and any(map(SOURCE.fullmatch, cells)) and any(map(TARGET.fullmatch, cells))
    return [(1, line, cells)] if fits and not any(map(SOURCE.fullmatch, first)) else []


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in SEPARATORS if mark in line), " ")
    reader = csv.reader([line[:1000].replace("\xa0", " ")], delimiter=separator, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader, [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells
