"""What the command prints: the closing summary of a run, and the lists of what there is."""

import inspect
import json
import shlex
from collections.abc import Iterator
from typing import Any

from fedpd.algorithms.base import algorithms
from fedpd.cli.config import shipped
from fedpd.errors import unknown
from fedpd.options import describe
from fedpd.runtime.diagnosis import HOPELESS
from fedpd.runtime.discovery import REGISTRIES
from fedpd.runtime.result import Result

SHOWN_COEFFICIENTS = 20


def printable(text: Any) -> str:
    """Text from a user's file, without characters that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def headline(result: Result) -> str:
    name = "gap" if result.gap is not None else "residual"
    error = getattr(result, name)
    reached = "" if error is None else f", {name} {error:.1e}"
    rounds = f"{result.rounds:,} round{'s' * (result.rounds != 1)}"
    if result.status == "round_limit":
        return f"{result.algorithm}: round_limit after {rounds}{reached}" + (
            f" (tol {result.tol:g})" * (result.tol > 0)
        )
    return f"{result.algorithm}: {result.status} after {rounds}{reached}"


def summary(result: Result) -> str:
    traffic = result.communication
    reference = "" if result.reference_objective is None else f"  (reference {result.reference_objective:.12g})"
    proof = "" if result.excess is None else f", at most {result.excess:.1e} above the optimum"
    lines = {
        "auto": result.reason and f"{result.algorithm}, since {result.reason}",
        "minimizes": result.about.get("objective"),
        "objective": f"{result.objective:.12g}{reference}{proof}",
        "consensus": None if result.consensus_error is None else f"{result.consensus_error:.1e}",
        "violation": None if result.constraint_violation is None else f"{result.constraint_violation:.1e}",
        "test": ", ".join(f"{name} {value:.4g}" for name, value in (result.test or {}).items()),
        "traffic": f"{traffic['exchanges']:,} exchanges, {traffic['messages']:,} messages, "
        f"{traffic['bytes'] / 1e6:,.2f} MB among {result.clients:,} client{'s' * (result.clients != 1)}",
        "oracles": ", ".join(f"{count:,.0f} {name}" for name, count in result.oracles.items()),
        "time": f"{result.seconds:.2f} s in the rounds",
        "data": "\n             ".join(result.about.get("notes", ())),
        "weights": _coefficients(result) if result.status != "diverged" else None,
        "note": (result.message or "").replace("\n", "\n             "),
        "folder": result.out,
        "next": _advice(result),
    }
    return printable("\n".join([headline(result), *(f"  {key:<10} {text}" for key, text in lines.items() if text)]))


def _coefficients(result: Result) -> str | None:
    """For a table of the user's: the weights by column name, the largest first if there are many."""
    names, model = result.about.get("columns"), result.model
    if not names or not result.about.get("encoding") or len(model.get("weight", ())) != 1:
        return None
    weights = model["weight"][0].tolist()
    order = sorted(sorted(range(len(names)), key=lambda k: -abs(weights[k]))[:SHOWN_COEFFICIENTS])
    pairs = [(" ".join(names[k].split()), weights[k]) for k in order] + [("(intercept)", float(model["bias"]))]
    width = max(len(name) for name, _ in pairs)
    lines = [f"{name:<{width}}  {weight: .6g}" for name, weight in pairs]
    more = [f"and {len(names) - len(order):,} smaller ones in model.pt"] * (len(names) > len(order))
    return "\n             ".join(lines + more)


def _advice(result: Result) -> str | None:
    resume = f"fedpd resume {shlex.quote(str(result.out))}"
    if result.status == "diverged":
        return (
            None
            if result.message
            else "leave the step sizes at their defaults, or scale the data (data.scale=standard)"
        )
    if result.status == "round_limit" and result.tol > 0 and not (result.message or "").startswith(HOPELESS):
        return f"{resume} rounds={max(1, 2 * result.rounds)}"
    return resume if result.status == "interrupted" else None


def _about(factory: Any) -> str:
    return (inspect.getdoc(factory) or "").split("\n\n")[0].replace("\n", " ")


def listing(kind: str | None = None) -> str:
    """Every name; for one kind, with the options and their defaults; for one algorithm, its whole description."""
    if kind and kind in algorithms:
        return "\n".join([inspect.getdoc(algorithms[str(kind)]) or "", "", *_options("algorithm", str(kind))])
    if kind not in (None, *REGISTRIES, "experiment"):
        raise unknown("group or algorithm", kind, [*REGISTRIES, "experiment", *algorithms])
    lines = []
    for group, registry in REGISTRIES.items():
        if kind in (None, group):
            lines += ["", "problem.loss=" if group == "loss" else f"{group}="]
            for name in sorted(registry):
                lines += [
                    f"  {name:<20} {_about(registry[name])}",
                    *(_options(group, name) if kind and group != "loss" else []),
                ]
    if kind in (None, "experiment"):
        lines += ["", "experiment="]
        lines += [f"  {name:<20} {text.splitlines()[1].lstrip('# ')}" for name, text in shipped("experiment").items()]
    return "\n".join(lines[1:])


def _options(group: str, name: str) -> Iterator[str]:
    for key, option in REGISTRIES[group].options(name).items():
        default = json.dumps(option.default, default=repr).replace('"', "")
        yield f"      {f'{group}.{key}={default}':<40} {describe(option.hint)}"
