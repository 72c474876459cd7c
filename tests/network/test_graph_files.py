from pathlib import Path

import networkx as nx
import pytest

from fedpd.network.graph_files import read_graphs


@pytest.mark.parametrize(
    "text",
    [
        "0 1\n1 10\n10 2 {}\n",
        "\ufeffsite a;site b;km\r\n0;1;0,5\r\n1;10;1\r\n\r\n10;2;1\r\n",
        "# links\n0\t1\n1\t10\n10\t2",
        None,
        '# made up\nCreator "é"\ngraph [\n node [ id 0 ] node [ id 1 ] node [ id 10 ] node [ id 2 ] # no labels\n'
        " edge [ source 0 target 1 ] edge [ source 1 target 0 ] edge [ source 1 target 10 ]"
        " edge [ source 10 target 2 ] ]",
        "\n".join(nx.generate_gml(nx.path_graph([0, 1, 10, 2]))),
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><!-- a group --><graph edgedefault="undirected">'
        '<node id="0"/><node id="group"><graph><node id="1"/><node id="10"/><edge source="1" target="10"/></graph>'
        '</node><node id="2"/><edge source="0" target="1"/><edge source="10" target="2"/></graph></graphml>',
    ],
)
def test_graph_files(text):
    path = nx.path_graph([0, 1, 10, 2])
    Path("graph").write_text(text or "\n".join(nx.generate_graphml(path)), encoding="utf-8")
    assert nx.utils.edges_equal(read_graphs("graph", False)[0].edges, path.edges)


def test_a_sequence_of_files_sets_the_clients(cli):
    Path("g0.txt").write_text("a b\nb c\n")
    Path("g1.txt").write_text("c a\n")
    result = cli("topology.path=g{round}.txt topology.directed=true problem.l2=1 out=run").result
    assert (result["clients"], result["status"]) == (3, "converged")
    Path("matrix.txt").write_text("0 1 1\n1 0 1\n1 1 0\n")
    assert "adjacency matrix" in cli("topology.path=matrix.txt").err
    assert "disconnected" in cli("topology.path=g0.txt topology.directed=true").err
