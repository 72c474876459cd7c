"""OPTRA's Figures 1 to 5: regression and Parkinson's logistic regression, a gradient priced at 1 and 5 exchanges."""

from common import Study, error_at, last, priced, table

METHODS = ("optra", "apm_c", "acc_dngd", "next", "extra", "dpsgd")
COSTS = ["cost", "exchanges", "computation"]


def main(arguments: list[str] | None = None) -> None:
    study = Study("optra", __doc__, arguments)
    for problem, names in (("regression", ("1", "2", "4")), ("logistic", ("3", "3_function_error", "5"))):
        line, quick = f"experiment=optra_{problem}", "rounds=8 data.rows=120"
        series = [study.run(f"{problem}/{method}", f"{line} algorithm={method}", quick) for method in METHODS]
        repriced = [priced(each, exchange=1, gradient=5) for each in series]
        study.figure(f"optra_{names[0]}", series, "bregman", COSTS)
        study.figure(f"optra_{names[1]}", series, "function_error", COSTS)
        study.figure(f"optra_{names[2]}", repriced, "bregman", COSTS[:1])
        rows = [
            [one.label, last(one, "bregman"), last(one, "function_error"), last(one, "exchanges")]
            + [
                error_at(each, "cost", last(group[0], "cost"), "bregman")
                for each, group in ((one, series), (five, repriced))
            ]
            for one, five in zip(series, repriced, strict=True)
        ]
        table([problem, "Bregman distance", "function error", "exchanges", "at OPTRA's cost, 1:1", "at 1:5"], rows)


if __name__ == "__main__":
    main()
