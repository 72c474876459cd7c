"""What has a name or an index is matched by it: test files, a graph's nodes, and the rows of pandas objects."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import CASES, named, write

import fedpd
from fedpd import FedpdError
from fedpd.network.graph_files import read_graphs
from fedpd.plugin import Data, Dataset, datasets

FILES, GRAPHS = CASES / "statistics/test_files", CASES / "graphs"
TOWNS = ["ulm", "bern", "graz"]


def scored(test_path):
    data = named("sites", path=[f"{FILES}/train/{town}.csv" for town in TOWNS], target="y", site_effects=True)
    return fedpd.run(problem="glm", data=data | {"test_path": test_path}).test["mse"]


def copied(names):
    for town, name in zip(TOWNS, names, strict=True):
        write(name, (FILES / f"test/{town}.csv").read_text())
    return names


@pytest.mark.parametrize("form", ["t/{}.csv", "t/test_{}.csv", "t/{}-2024-holdout.txt", "t/{}/test.csv"])
def test_test_files_go_to_their_sites(form):
    names = copied([form.format(town.upper()) for town in TOWNS])
    assert [scored(form.format("*")), scored(names[::-1])] == pytest.approx([0.0243] * 2, abs=5e-5)


def test_test_files_of_other_names_must_be_listed():
    names = copied(["t/c.csv", "t/a.csv", "t/b.csv"])
    assert scored(names) == pytest.approx(0.0243, abs=5e-5)
    for given in ("t/*.csv", copied(["u/bern.csv", "u/ulm.csv", "u/other.csv"])):
        with pytest.raises(FedpdError, match="cannot be matched to the sites"):
            scored(given)


@pytest.mark.parametrize(
    "text",
    [
        (GRAPHS / "with_index.csv").read_text(),
        "\tsource\ttarget\n0\t0\t1\n1\t0\t3\n2\t1\t2\n3\t2\t3\n",
        "weight;Target;From\n5;1;0\n5;3;0\n5;2;1\n5;3;2\n",
        "target,source,\n1,0,0\n3,0,1\n2,1,2\n3,2,3\n",
        "0,1,weight\n0,1,5\n0,3,5\n1,2,5\n2,3,5\n",
        "# weight source target\n5 0 1\n5 0 3\n5 1 2\n5 2 3\n",
        "id,left,right\n7,0,1\n8,0,3\n9,1,2\n10,2,3\n",
    ],
)
def test_an_edge_lists_header_is_honoured(text):
    write("links.csv", text)
    assert sorted(read_graphs("links.csv", True)[0].edges) == [(0, 1), (0, 3), (1, 2), (2, 3)]


def test_a_header_of_other_names_above_named_nodes():
    write("links.csv", ",a,b\n0,ulm,bern\n1,bern,graz\n")
    assert sorted(read_graphs("links.csv", False)[0]) == sorted(TOWNS)
    write("links.csv", "a,b\nulm,bern\nbern,graz\n")
    with pytest.raises(FedpdError, match="call those columns source and target"):
        read_graphs("links.csv", False)


def links(folder):
    return sorted(map(sorted, json.loads(Path(folder, "layout.json").read_text())["graph"]["links"]))


def test_nodes_are_the_sites_of_their_names():
    data = named("sites", path=[f"{GRAPHS}/{name}.csv" for name in ("west", "east", "north")], target="y")
    fedpd.run(problem="least_squares", data=data, topology=named("file", path=GRAPHS / "named.csv"), out="run")
    assert links("run") == [[0, 1], [0, 2]]
    write("other.csv", "source,target\neast,west\nwest,south\n")
    with pytest.raises(FedpdError, match="cannot be matched to the sites"):
        fedpd.run(problem="least_squares", data=data, topology=named("file", path="other.csv"))


def test_a_run_that_began_with_the_nodes_in_sorted_order_goes_on_so():
    write("sorted.csv", "0,2\n2,1\n")
    data = named("sites", path=[f"{GRAPHS}/{name}.csv" for name in ("west", "east", "north")], target="y")
    job = {"problem": "least_squares", "data": data, "algorithm": "extra", "out": "run"}
    fedpd.run(job, topology=named("file", path="sorted.csv"), rounds=2)
    assert fedpd.run(job, topology=named("file", path=GRAPHS / "named.csv"), rounds=4, resume=True).rounds == 4
    assert links("run") == [[0, 2], [1, 2]]


def test_a_callers_graph_is_matched_too():
    sites = np.resize(["B", "a", "C"], 12)  # as clients: B, C, a
    task = fedpd.linear_model(np.arange(12.0)[:, None], np.arange(12.0) % 5, "least_squares", sites=sites)
    fedpd.solve(task, nx.Graph([("a", "b"), ("a", "c")]), out="named")
    fedpd.solve(task, nx.path_graph(3), out="numbered")
    assert (links("named"), links("numbered")) == ([[0, 2], [1, 2]], [[0, 1], [1, 2]])


TABLE = pd.DataFrame({"dose": [5, 1, 4, 2, 6, 3], "level": [10.1, 2.2, 7.9, 4.1, 12.0, 5.8]})


def by_a_network(x, y):
    task = fedpd.neural(torch.nn.Linear(1, 1), torch.nn.MSELoss(), [(x.astype(float), y.to_frame())])
    return fedpd.solve(task, "star", named("fedavg", step_size=0.05, local_epochs=600), rounds=1).model["weight"]


def by_a_client(x, y):
    client = fedpd.Client(torch.nn.Linear(1, 1), torch.nn.MSELoss(), x.astype(float), y.to_frame())
    return fedpd.solve([client], "star").model["weight"]


SLOPES = {
    "linear_model": lambda x, y: fedpd.solve(fedpd.linear_model(x, y, "glm")).model["weight"],
    "LinearClient": lambda x, y: fedpd.solve([fedpd.LinearClient(x, y)], "star").model["weight"],
    "Client": by_a_client,
    "neural": by_a_network,
    "estimator": lambda x, y: fedpd.FederatedRegressor().fit(x, y).coef_,
}


@pytest.mark.parametrize("slope", SLOPES.values(), ids=SLOPES)
def test_pandas_objects_are_aligned_or_refused(slope):
    x = TABLE[["dose"]].sort_values("dose")
    assert slope(x, TABLE.level).item() == pytest.approx(1.974, abs=1e-3)
    for index in (TABLE.index + 1, [0, 0, 1, 2, 3, 4]):
        with pytest.raises(FedpdError, match="indexes"):
            slope(x, TABLE.level.set_axis(index))


def test_weights_and_test_rows_are_aligned_too():
    x, weights = TABLE[["dose"]].sort_values("dose"), pd.Series([1, 9, 1, 1, 1, 5])
    result = fedpd.solve(fedpd.linear_model(x, TABLE.level, "glm", weights=weights, test=(x, TABLE.level)))
    assert result.model["weight"].item() == pytest.approx(np.polyfit(TABLE.dose, TABLE.level, 1, w=weights**0.5)[0])
    assert result.test["r2"] > 0.99


def test_so_are_scores_and_limits():
    x = TABLE[["dose"]].sort_values("dose")
    assert fedpd.FederatedRegressor().fit(x, TABLE.level).score(x, TABLE.level) > 0.99
    matrix, limits = pd.DataFrame(np.eye(2), ["x", "y"], ["u", "v"]), pd.Series({"y": 2, "x": 10})
    assert fedpd.Constraint((matrix, limits)).limit.tolist() == [10, 2]
    with pytest.raises(FedpdError, match="different indexes"):
        fedpd.coupled([fedpd.Party(matrix, 1.0)] * 2, low=limits)
    with pytest.raises(FedpdError, match="different indexes"):
        fedpd.Party(matrix, linear=pd.Series({"v": 1, "u": 2}))


class TestMasks:
    X = np.ma.masked_equal([[1.0], [2], [3], [-999], [5], [6], [7]], -999)
    y = np.array([2.1, 3.9, 6.2, 8, 9.9, 12.1, 13.8])

    def test_a_masked_entry_is_missing(self):
        in_target = self.X.filled(4), np.ma.array(self.y + 999 * self.X.mask[:, 0], mask=self.X.mask[:, 0])
        for x, y in ((self.X, self.y), (list(self.X), self.y), in_target):
            result = fedpd.solve(fedpd.linear_model(x, y, "glm"))
            assert result.model["weight"].item() == pytest.approx(np.ma.polyfit(self.X[:, 0], self.y, 1)[0])

    def test_also_in_predictions(self):
        fedpd.solve(fedpd.linear_model(self.X, self.y, "least_squares"), out="run")
        assert fedpd.predict("run", self.X).prediction[3] == pytest.approx(self.y.mean())

    def test_where_none_may_be_missing_it_is_refused(self):
        datasets.register("masked")(lambda request: Data(Dataset(self.X, self.y)))
        for call in (
            lambda: fedpd.LinearClient(self.X, self.y),
            lambda: fedpd.Client(torch.nn.Linear(1, 1), torch.nn.MSELoss(), self.X, self.y[:, None]),
            lambda: fedpd.neural(torch.nn.Linear(1, 1), torch.nn.MSELoss(), [(self.X, self.y[:, None])]),
            lambda: fedpd.FederatedRegressor().fit(self.X, self.y),
            lambda: fedpd.Party(self.X),
            lambda: fedpd.run(problem="least_squares", data="masked"),
        ):
            with pytest.raises(FedpdError, match="masked entries"):
                call()


def test_a_plugins_groups_are_not_dealt_at_random_unasked():
    rows = Dataset(np.arange(30.0)[:, None], np.arange(30.0) % 7, groups=np.resize(["a", "b", "c"], 30))
    datasets.register("grouped")(lambda request: Data(rows))
    job = {"problem": "least_squares", "data": "grouped"}
    with pytest.raises(FedpdError, match="partition=by_column"):
        fedpd.run(job)
    assert [fedpd.run(job, partition=p).clients for p in ("by_column", named("iid", mix_groups=True))] == [3, 10]
