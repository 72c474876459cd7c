"""iD2A's Experiments I, II and III: the three costs to a relative distance of 1e-4 from CVXPY's solution."""

from common import Study, last, table

OURS = {"id2a": "", "mid2a": "algorithm=mid2a"}
LIMIT = "rounds=1000000 logger.every=2000"
EXPERIMENTS = {
    "elastic_net": OURS
    | {"id2a, rho=0": "algorithm.rho=0 rounds=20000", "dcpa": f"algorithm=dcpa {LIMIT}"}
    | {f"npga {v}": f"algorithm=npga algorithm.variant={v} {LIMIT}" for v in ("extra", "exact_diffusion", "i")},
    "nonneg": OURS
    | {"dcpa": f"algorithm=dcpa {LIMIT}"}
    | {f"npga {v}": f"algorithm=npga algorithm.variant={v} {LIMIT}" for v in ("extra", "atc_tracking", "ii")},
    "resources": OURS
    | {f"id2a, {solver}": f"algorithm.subsolver={solver} rounds=40" for solver in ("pdpg", "lpd")}
    | {"tracking_admm": "algorithm=tracking_admm"},
}
COSTS = ["A_calls", "B_calls", "exchanges"]


def main(arguments: list[str] | None = None) -> None:
    study = Study("id2a", __doc__, arguments)
    for number, (name, methods) in enumerate(EXPERIMENTS.items(), 1):
        line = f"experiment=id2a_{name}" + " problem.appetite=300 tol=1e-10" * (name == "resources")
        series = [study.run(f"{name}/{label}", f"{line} {more}", "rounds=1") for label, more in methods.items()]
        study.figure(f"id2a_{number}", series, "distance", COSTS)
        result = series[0].runs[0].result
        print({key: value for key, value in result["hyperparameters"].items() if key.startswith(("kappa", "case"))})
        rows = []
        for each in series:
            a, b, exchanges = (each.cost_to(1e-4, cost, "distance") for cost in COSTS)
            rows.append(
                [
                    each.label,
                    a and a / result["clients"],
                    b and b / result["clients"],
                    exchanges,
                    last(each, "distance"),
                ]
            )
        table([name, "oracle A", "oracle B", "exchanges", "last distance"], rows)


if __name__ == "__main__":
    main()
