"""What to tell the user at the end of a run."""

import math

from fedpd.algorithms.selection import Plan
from fedpd.pooled.preconditioning import automatic, objection
from fedpd.runtime.monitor import Measures, Monitor
from fedpd.store.result import Row

HOPELESS = ("no finite optimum exists", "convergence cannot be proved")
"""How the notes begin after which more rounds would not help."""


def diagnose(status: str, monitor: Monitor, measures: Measures, history: list[Row], plan: Plan) -> list[str]:
    """The notes on how a run has ended. Every rank calls this, since some notes need sums."""
    task = monitor.task
    if finding := monitor.unsolvable or monitor.judge.finding(status == "converged"):
        return [finding]
    if status == "converged":
        notes = [task.reference.review(measures.model, monitor.network)]
    elif status == "round_limit":
        notes = [None if plan.invariant else _trend(history, monitor)]
        if monitor.tol:
            single = task.problem.convex and measures.model.element_size() < 8
            digits = "float32 may have too few digits for these data. Try dtype=float64" if single else None
            notes += [_shortfall(monitor, measures), digits, _remedy(monitor, plan)]
    else:
        at_start = status == "diverged" and len(history) == 1 and not math.isfinite(measures.objective)
        notes = ["the loss is not finite at the start. Write it so that it cannot overflow" if at_start else None]
    return [note for note in notes if note]


def _trend(history: list[Row], monitor: Monitor) -> str | None:
    rounds = history[-1]["round"] or 0
    late = [row["constraint_violation"] or 0.0 for row in history if 2 * (row["round"] or 0) >= rounds]
    first, last = (history[place]["objective"] or 0.0 for place in (0, -1))
    if rounds >= 100 and min(late) > max(monitor.tol, 1e-4, 0.9 * late[0]):
        doubt = "the problem may be infeasible, or " if monitor.judge.reference is None else ""
        return f"the constraint violation is not falling: {doubt}the method may need more rounds"
    if history[-1]["constraint_violation"] is None and last - first > abs(first):
        return "the objective has risen: the steps are too long, or a module needs a larger `smoothness` attribute"
    return None


def _shortfall(monitor: Monitor, measures: Measures) -> str | None:
    """Why a run has not converged although its gap or residual alone would pass."""
    bound = measures.bound
    error = measures.residual if measures.gap is None else measures.gap
    if not measures.settled:
        return "the objective is within tol, but some variable is not yet optimal in its own units"
    if measures.residual is not None and measures.residual <= monitor.tol < (error or 0) / 1000:
        return f"the residual is only {measures.residual:.1e}, so the reference may not be the optimum"
    if bound is None or error is None or error > monitor.tol:
        return None
    note, yardstick = "that is within tol, but not small against the noise of the fit", bound.yardstick
    if yardstick.rows and yardstick.noise > 0:
        off = math.sqrt(yardstick.rows * bound.excess / yardstick.noise)
        note += f": the weights may be {off:.2g} standard errors off"
    return f"the {'residual' if measures.gap is None else 'gap'} is {error:.1e}; {note}"


def _remedy(monitor: Monitor, plan: Plan) -> str | None:
    kind = "auto" if plan.precondition == "none" else "full"
    fits = automatic(monitor.task.problem) != "none" if kind == "auto" else not objection("full", monitor.task.problem)
    if plan.invariant or plan.precondition in ("full", "outputs") or not fits:
        return None
    return (
        f"if the columns are correlated or differ in size, a new run with precondition={kind} may need far fewer rounds"
    )
