"""The report's figures. They use matplotlib's objects and not pyplot, so they need no screen and keep no state."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from fedpd.reports.comparison import Series

COSTS = {
    "round": "rounds",
    "exchanges": "exchanges",
    "bytes": "bytes",
    "computation": "oracle calls (gradients for each client)",
    "seconds": "seconds",
    "cost": "priced cost",
}
STYLE = {"text.parse_math": False, "text.usetex": False, "pdf.fonttype": 42, "font.size": 9}
"""Labels hold users' text, which must not be read as a formula."""
DRAWN_UP_TO = 400


def curves(
    series: Sequence[Series], measure: str, costs: Sequence[str] = tuple(COSTS), log_cost: bool = True
) -> Figure:
    """One measure against each of some costs, with a band from the best seed to the worst."""
    columns, labels = min(3, len(costs)), [s.label if len(s.label) < 80 else f"{s.label[:77]}…" for s in series]
    across = max(1, max(100, 52 * columns) // (8 + max(map(len, labels))))
    legend_rows = math.ceil(len(series) / across)
    rows = math.ceil(len(costs) / columns)
    figure = Figure((max(7.0, 3.7 * columns), 2.9 * rows + 0.2 * legend_rows + 0.2), layout="constrained")
    panels, lines = figure.subplots(rows, columns, sharey=True, squeeze=False), {}
    plain = measure.startswith("test_") or measure == "objective"
    for axes, cost in zip(panels.flat, costs, strict=False):
        for k, each in enumerate(series):
            x, band = each.band(cost, measure)
            shown = ((x > 0) | (not log_cost)) & ((band[0] > 0) | plain) & (abs(band[2]) < 1e30)
            style = {"color": f"C{k % 10}", "linestyle": ("-", "--", ":", "-.")[k // 10 % 4], "linewidth": 1.4}
            (lines[each.label],) = axes.plot(x[shown], band[1, shown], marker="." * int(shown.sum() == 1), **style)
            if len(each.runs) > 1:
                axes.fill_between(
                    x[shown], band[0, shown], band[2, shown], color=style["color"], alpha=0.2, linewidth=0
                )
        if any(len(line.get_xdata()) for line in axes.lines):
            _scale(axes, log_cost, not plain)
        axes.set_xlabel(COSTS.get(cost, cost.replace("_", " ")))
        axes.grid(alpha=0.25)
    for axes in panels[:, 0]:
        axes.set_ylabel(measure.replace("_", " "))
    figure.legend(lines.values(), labels, loc="outside lower center", ncols=across, frameon=False)
    return figure


def _scale(axes: Any, log_x: bool, log_y: bool) -> None:
    for axis, set_scale, wanted in ((axes.xaxis, axes.set_xscale, log_x), (axes.yaxis, axes.set_yscale, log_y)):
        if wanted:  # the usual labels are formulas
            set_scale("log")
            axis.set_major_formatter(
                lambda value, _: f"{value:g}" if 0.01 <= value <= 1000 else f"1e{math.log10(value):.0f}"
            )
            axis.set_minor_formatter(lambda value, _: "")


def layout(stored: dict[str, Any]) -> Figure:
    """The graph, and what each client holds."""
    import networkx as nx

    figure = Figure((9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    network, split = stored["graph"], stored["split"]
    left.set_title(f"{network['clients']:,} clients" + ", links vary in time" * network["varying"])
    left.set_axis_off()
    if network["links"] is not None and network["clients"] <= DRAWN_UP_TO:
        graph = nx.empty_graph(network["clients"], nx.DiGraph if network["directed"] else nx.Graph)
        graph.add_edges_from(network["links"])
        places, size = nx.kamada_kawai_layout(graph.to_undirected()), max(8, 800 // max(8, len(graph)))
        nx.draw_networkx_edges(graph, places, ax=left, edge_color="#999999", width=0.7, node_size=size)
        nx.draw_networkx_nodes(graph, places, ax=left, node_size=size)
    else:
        left.text(0.5, 0.5, "too large to draw", ha="center")
    if not split:
        right.set_axis_off()
        return figure
    counts = np.array(split.get("counts") or np.array(split["sizes"])[:, None])
    tops, colours = np.cumsum(counts, axis=1), colormaps["tab10" if counts.shape[1] <= 10 else "tab20"]
    for k in range(counts.shape[1]):
        right.stairs(
            tops[:, k],
            np.arange(len(counts) + 1) - 0.5,
            baseline=tops[:, k] - counts[:, k],
            fill=True,
            color=colours(k % 20),
        )
    right.set(xlabel="client", ylabel=split["unit"], title="by class, or decile of the target" * ("counts" in split))
    right.xaxis.get_major_locator().set_params(integer=True)
    return figure
