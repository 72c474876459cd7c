"""The README's figure: four methods with their defaults, on w8a with 125 clients."""

from common import Study, last, table

COSTS = ["round", "bytes", "computation"]


def main(arguments: list[str] | None = None) -> None:
    study, line = Study("overview", __doc__, arguments), "problem.l2=1e-4 data=w8a clients=125 rounds=20000 tol=1e-8"
    methods = ("optra", "hippo", "nids", "scaffold")
    series = [study.run(name, f"{line} algorithm={name}", "rounds=2 data=breast_cancer") for name in methods]
    study.figure("overview", series, "gap", COSTS)
    table(["", "gap", *COSTS], [[each.label, *(last(each, key) for key in ("gap", *COSTS))] for each in series])


if __name__ == "__main__":
    main()
