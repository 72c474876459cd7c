"""A site's policy: its keys, and every rule by which it refuses a job. docs/privacy.md gives the reasons.

The code that reads and fits the data calls the methods of `transport/guard.py` before it sends anything. A rule ends
in `breach` if the data go against a limit, or in `expose` if the job would show more than the totals of all sites.
The findings stay at the site, so they may name a label.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import scipy.sparse as sp
import torch

from fedpd.algorithms.base import algorithms
from fedpd.data.catalog import Request, datasets
from fedpd.data.dataset import Data, Dataset, name_key, stacked
from fedpd.data.labels import bucket_of, refuse_non_classes
from fedpd.data.partition import partitioners
from fedpd.data.readers.layout import header_in_doubt
from fedpd.data.spellings import rough_key
from fedpd.data.survey import names_positions
from fedpd.data.tables import Table
from fedpd.errors import FedpdError, counted
from fedpd.functions.losses import Loss, finite_curvature
from fedpd.limits import matrix_fits
from fedpd.models.linear_forms import Fit
from fedpd.options import Count, Positive, PositiveShare, check_fields
from fedpd.registry import built_in
from fedpd.runtime.job import JobConfig
from fedpd.sites.factors import Factors
from fedpd.sites.record import RowRecord
from fedpd.sites.row_sets import advise_complete, of_images, of_matrix, of_table
from fedpd.sites.screening import Screened
from fedpd.sites.small_cells import SmallCells
from fedpd.transport.base import Transport
from fedpd.transport.guard import Guard

PRESENCE_BUCKETS = 2048
PROBES = 3
"""The buckets that a label has in `presence`."""
EXTREMES = "data.scale=minmax takes each column's least and largest value, where data.scale=standard takes only sums"


@dataclass(frozen=True)
class Policy:
    """The `policy.` keys of `fedpd host` and `fedpd join`. Sums over too few rows give those rows away."""

    min_rows: Count = 10
    min_count: Count = 3
    """The fewest rows that a sum may be about: those of a category, of a cell, or by which two jobs differ."""
    max_share: PositiveShare = 0.9
    """The largest share of one row in a column's sum of squared deviations."""
    max_weights_per_row: Positive = 0.33
    min_columns: Count = 2
    """The fewest columns of a party in a vertical split. The predictions from one are that column, times a number."""
    unmasked: Literal["refuse", "allow", "rows"] = "refuse"
    """What others may learn beside the totals of all sites: nothing, this site's own totals, or also single rows."""
    forget: bool = False
    """Whether to start a new record of the row sets that the site has answered for."""

    def __post_init__(self) -> None:
        check_fields(self, "policy.")


class RankGuard(Guard):
    """The limits on rows and columns. A rank of a cluster only warns of a breach, once for each key."""

    def __init__(self, policy: Policy, warn: Callable[[str], None]) -> None:
        self.policy, self.warn = policy, warn
        self._warned: set[str] = set()

    def breach(self, finding: str, key: str, way_out: str = "Change the data or the model") -> None:
        """The data go against a key of the policy."""
        if key not in self._warned:
            self._warned.add(key)
            self.warn(f"warning: {finding}. `fedpd join` would refuse this (policy.{key}={getattr(self.policy, key)}).")

    def check_tables(self, tables: Sequence[Table], request: Request, divided: bool = False) -> None:
        for table in tables:
            # A position counts at the first site, so a table must wait for that site's names if an option gives one.
            if table.reading.target is not None and (request.vertical or not names_positions(table)):
                self._check_table(Screened(table, request), divided)

    def _check_table(self, screened: Screened, divided: bool) -> None:
        table, request, columns = screened.table, screened.request, len(screened.features)
        self.check_rows(table.origin, len(table))
        if request.vertical and 0 < columns < self.policy.min_columns:
            self.breach(f"{table.origin} has only {counted(columns, 'column')} to learn from", "min_columns")
        for name, members in screened.members().items():
            if members:
                self.check_members(table.origin, repr(name), members.items())
                continue
            values = table.numbers(name).values
            self._check_values(table.origin, f"the column {name!r}", values)
            if not (name == screened.target and request.survival):  # no sum of the times is sent
                self._check_outlier(table.origin, f"the column {name!r}", values)

    def check_dataset(self, origin: str, rows: Dataset, request: Request) -> None:
        classes = request.classes and not (request.shares and ((rows.target >= 0) & (rows.target <= 1)).all())
        if classes:
            refuse_non_classes(rows.target, request.transport, request.most_classes)
        self.check_rows(origin, len(rows))
        if classes:
            self.check_members(origin, "the class", zip(*np.unique(rows.target, return_counts=True), strict=True))
        elif rows.target.dtype.kind == "f":
            self._check_values(origin, "the target", rows.target)
            self._check_outlier(origin, "the target", rows.target)
        if sp.issparse(rows.features):
            columns = sp.csc_array(rows.features)
            columns.eliminate_zeros()
            filled, least = np.diff(columns.indptr), self.policy.min_count
            for k in np.flatnonzero(filled):
                values = columns.data[columns.indptr[k] : columns.indptr[k + 1]]
                if not least <= filled[k] <= len(rows) - least:
                    self._check_values(origin, f"the feature {k}", values, len(rows) - len(values))
                self._check_outlier(origin, f"the feature {k}", values, len(rows) - len(values))

    def check_rows(self, origin: str, rows: int, testing: bool = False) -> None:
        key, use = ("min_count", "test") if testing else ("min_rows", "train")
        if 0 < rows < getattr(self.policy, key):
            self.breach(f"{origin} has only {counted(rows, 'row')} to {use} on", key)

    def check_members(self, origin: str, column: str, members: Iterable[tuple[object, int]]) -> None:
        for label, count in members:
            if count < self.policy.min_count:
                rows = f"{counted(count, 'row')} of {origin} {'have' if count > 1 else 'has'}"
                self.breach(f"only {rows} {str(label)[:40]!r} as {column}", "min_count")

    def _check_values(self, origin: str, column: str, values: np.ndarray, zeros: int = 0) -> None:
        """A column of numbers singles rows out if few have a value, or few differ from the rest."""
        counts = np.append(np.unique(values[~np.isnan(values)], return_counts=True)[1], zeros)
        for count, what in ((counts.sum(), "has a value"), (counts.sum() - counts.max(), "differs from the rest")):
            if 0 < count < self.policy.min_count:
                self.breach(f"{column} {what} in only {count} of the rows of {origin}", "min_count")

    def _check_outlier(self, origin: str, column: str, values: np.ndarray, zeros: int = 0) -> None:
        """A column's variance gives the value of a row that makes up nearly all of it."""
        known = values[~np.isnan(values)]
        if not len(known) or not (size := abs(known).max()):
            return
        mean = (known / size).sum() / (len(known) + zeros)
        squares = np.square(known / size - mean)
        total = squares.sum() + zeros * mean**2
        if (known.min() < known.max() or zeros) and squares.max() > self.policy.max_share * total:
            share = f"{squares.max() / total:.1%} of the sum of squared deviations"
            self.breach(f"one row of {origin} has {share} of {column}", "max_share", "Correct or cap that value")

    def check_weights(self, data: Data, weights: int) -> None:
        """Sums with more entries than a site has numbers can be solved for its rows."""
        if data.pooled:
            return
        rows = min(data.sizes or [len(data.train)])
        if rows and weights > self.policy.max_weights_per_row * rows:
            finding = f"the model has {weights:,} weights for a site's {rows:,} rows"
            self.breach(finding, "max_weights_per_row", "Use a smaller model")

    def check_fold_size(self, folds: int, rows: int) -> None:
        if rows // folds < self.policy.min_count:
            self.breach(f"problem.cv={folds} leaves a fold with only {rows // folds} of a site's rows", "min_count")


class SiteGuard(RankGuard):
    """All the rules of an organisation. It refuses a breach, and whatever shows more than `policy.unmasked` admits."""

    def __init__(self, policy: Policy, warn: Callable[[str], None], record: RowRecord) -> None:
        super().__init__(policy, warn)
        self.record, self.fewest_rows = record, policy.min_count

    def breach(self, finding: str, key: str, way_out: str = "Change the data or the model") -> None:
        raise FedpdError(
            f"{finding}, and sums could give rows away. This site's policy.{key}={getattr(self.policy, key)} forbids "
            f"that. {way_out}, or relax that limit."
        )

    def expose(self, what: str, rows: bool = False) -> None:
        """The job shows this site's own totals, or even single `rows`."""
        needed, shown = ("rows", "single rows") if rows else ("allow", "this site's own totals")
        if self.policy.unmasked not in (needed, "rows"):
            raise FedpdError(
                f"policy.unmasked={self.policy.unmasked} forbids this job, since it would show {shown}: {what}. "
                f"If others may learn that, give policy.unmasked={needed}."
            )
        self.warn(f"warning: this job shows {shown}: {what}")

    # The rows

    def check_tables(self, tables: Sequence[Table], request: Request, divided: bool = False) -> None:
        for table in tables:
            # The columns' names are sent. A line that was only guessed to hold them may be someone's row.
            dialect, reading = table.dialect, table.reading
            guessed = dialect.headed and reading.header is None and (dialect.separator or dialect.sheet)
            unconfirmed = not any(map(table.has, reading.named)) and names_positions(table)
            if reading.target is not None and guessed and unconfirmed:
                raise header_in_doubt(int(table.whole.lines[0]) - 1, table.origin)
        super().check_tables(tables, request, divided)

    def _check_table(self, screened: Screened, divided: bool) -> None:
        """Also compare the rows with the record. Until test rows are held out, they are not the final ones."""
        super()._check_table(screened, divided)
        if screened.request.vertical:
            return
        rows = of_table(screened.table, [*screened.outcomes, *screened.features, *screened.roles], self.record)
        if divided or not screened.request.test_share:
            self.record.check(rows)
        if not self.record.knows_any(rows):
            advise_complete(screened.given.whole, self.policy.min_count, self.record)

    def check_test_rows(self, origin: str, data: Data) -> None:
        """A test row that lies far from all others, in any column, makes up the squared error."""
        rows = stacked([data.train, *filter(None, [data.test])])
        columns = {"the target": rows.target} if rows.target.dtype.kind == "f" else {}
        if isinstance(rows.features, np.ndarray):
            names = rows.columns or map(str, range(rows.width))
            columns |= {f"the column {name!r}": each for name, each in zip(names, rows.features.T, strict=True)}
        for column, values in columns.items():
            self._check_outlier(f"{origin} or its test rows", column, values)

    def check_contributors(self, sites: int, what: str) -> None:
        if sites < 3:
            self.expose(f"fewer than three sites have {what} show each one's own")

    def check_scale(self, kind: str) -> None:
        if kind == "minmax":
            self.expose(EXTREMES, rows=True)

    def record_table(self, table: Table, used: Sequence[str], testing: bool) -> None:
        self.record.add(of_table(table, used, self.record, testing))

    def record_matrix(self, origin: str, rows: Dataset, testing: bool) -> None:
        self.record.add(of_matrix(origin, rows, self.record, testing))

    def record_images(self, origin: str, labels: Sequence[str], files: Sequence[Path], testing: bool) -> None:
        self.record.add(of_images(origin, labels, files, self.record, testing))

    # Labels that only this site has

    def presence(self, labels: Mapping[str, Collection[str]]) -> np.ndarray:
        """A Bloom filter of the labels, by column."""
        filled = np.zeros(PRESENCE_BUCKETS if labels else 0)
        for column, own in labels.items():
            filled[[place for label in own for place in _probes(column, label)]] = 1
        return filled

    def check_presence(self, labels: Mapping[str, Collection[str]], total: np.ndarray) -> None:
        """The sum of the filters can overlook a label, which `check_shared` then meets."""
        for column, own in labels.items():
            self.check_shared(column, own, {label for label in own if total[_probes(column, label)].min() > 1})

    def check_shared(self, column: str, own: Collection[str], others: Collection[str]) -> None:
        for label in sorted(set(own).difference(others)):
            self.expose(
                f"no other site has {label[:40]!r} as {column}, at least in this spelling, so the sums over those rows "
                "are this site's own"
            )

    # A linear model

    def check_loss(self, loss: Loss, name: str) -> None:
        if _is_piecewise(loss):
            self.expose(
                f"the {name} loss is made of pieces, and when one row passes from one to another, two totals differ by "
                "just that row. The logistic and the squared loss are not",
                rows=True,
            )

    def small_cells(self, fit: Fit) -> SmallCells | None:
        train, loss, censored = fit.train, fit.design.loss, fit.train.event is not None
        factors = Factors.of(fit.data, fit.sums / fit.rows)
        ones = [train.width - 1] if fit.design.intercept != "none" else []
        cells = SmallCells(factors.own, ones, self.policy.min_count, self.record.secret)
        if matrix_fits(train.width):
            self._check_cells(cells, fit)
        if train.cluster is not None and len(np.unique(train.cluster)) < cells.least:
            self.expose("this site has so few clusters that the sum for the standard errors shows their own sums")
        self._check_levels(factors, np.asarray(train.event if censored else train.target), censored, fit.holders)
        if loss.quadratic and train.weights is not None:
            cells = replace(cells, weighted=fit.holders.any(cells.hidden.any()))
        return cells if loss.outputs > 1 or censored or not _is_piecewise(loss) else None

    def _check_cells(self, cells: SmallCells, fit: Fit) -> None:
        """Refuse the small cells that no blur can hide."""
        if fit.data.scale == "unit_rows" and cells.hidden.any():
            self.breach("with data.scale=unit_rows, a small cell's sums show its rows' lengths", "min_count")
        if found := cells.exposed(fit.train.features):
            row, factors = found
            levels = " and ".join(dict.fromkeys(factor.in_words(factor.levels[row]) for factor in factors))
            cell = f"fewer than {cells.least} of this site's rows have {levels}"
            self.breach(f"{cell}. Their sums follow from those over whole categories", "min_count")

    def _check_levels(self, factors: Factors, outcomes: np.ndarray, censored: bool, transport: Transport) -> None:
        """A level needs rows at two sites, and two outcomes at one. The sites tell neither counts nor outcomes.

        Survival times are not `censored` in every study. If none is, an event for all rows of a level tells nothing.
        """
        held, mixed = np.full((2, len(factors.unfit)), False)
        for factor, level, slot in factors.placed():
            own = outcomes[factor.levels == level]
            held[slot], mixed[slot] = True, mixed[slot] or (own != own[0]).any()
        unfit, holders, mixed_at, varies = transport.add(factors.unfit, held, mixed, (outcomes != outcomes[0]).any())
        for factor, level, slot in factors.placed():
            if not unfit[slot] and holders[slot] == 1:
                self.check_shared(factor.name, [factor.labels[level]], others=())
            if not (unfit[slot] or mixed_at[slot]) and (varies or not censored):
                rows = f"the rows with {factor.in_words(level)}"
                self.expose(f"at each site, {rows} all have one outcome, so the sums show it")

    def check_folds(self, fit: Fit, folds: np.ndarray, count: int) -> None:
        """The sums without a fold show those over it. So any member must be left with enough of a level's rows in each.

        No site counts for more than `min_count` rows. So with twice as many in all, that many are other sites'.
        """
        factors, least = Factors.of(fit.data, fit.sums / fit.rows), self.policy.min_count
        own = np.zeros((len(factors.unfit), count))
        for factor, level, slot in factors.placed():
            own[slot] += np.bincount(folds[factor.levels == level], minlength=count)
        unfit, capped = fit.holders.add(factors.unfit, np.minimum(own, least))
        for factor, level, slot in factors.placed():
            rare = (own[slot] > 0) & (own[slot] < least) & (capped[slot] < 2 * least)
            if rare.any() and not unfit[slot]:
                finding = f"problem.cv={count} leaves a fold with only {own[slot, rare].min():.0f} of this site's rows"
                finding += f" that have {factor.in_words(level)}, and few of the others'"
                self.breach(finding, "min_count", "Use fewer folds, merge that category with another")


def _probes(column: str, label: str) -> list[int]:
    return [bucket_of(f"{k} {name_key(column)} {rough_key(label)}", PRESENCE_BUCKETS) for k in range(PROBES)]


def _is_piecewise(loss: Loss) -> bool:
    """Whether a loss has a kink, or a curvature that jumps between a few values, as Huber's does."""
    if not loss.smooth or loss.outputs > 1:
        return not loss.smooth
    steps = torch.logspace(-12, 12, 100, dtype=torch.float64)
    curvatures = finite_curvature(loss, 1 + torch.cat([-steps, steps]), steps.new_ones(200))
    return 1 < len(curvatures.unique()) < 5


# The job


def has_own_data(job: JobConfig) -> bool:
    """Whether each site reads files of its own."""
    return built_in(datasets, job.data) in ("sites", "images")


def exposures(job: JobConfig, sites: int) -> dict[str, bool]:
    """Where masks cannot hide a site's own numbers, each with whether it shows single rows. The gravest is first.

    The job alone tells, so this is known before anything is sent. Without any, a site's transport refuses all vectors
    but masked sums, and `auto` picks a method that needs no more.
    """
    method, shares = job.algorithm["name"], job.participation
    some_sleep = shares != 1 and shares not in ((1,), (1,) * sites)
    vertical = built_in(partitioners, job.partition) == "vertical"
    of_rows = {
        "in a vertical split, all parties see the targets, the hashed ids, and vectors with an entry for each row": (
            vertical
        ),
        "with problem.std_errors in a vertical split, all parties see each other's whole columns": (
            vertical and job.problem.get("std_errors") not in (None, "none")
        ),
        EXTREMES: job.data.get("scale") == "minmax",
    }
    of_totals = {
        "with two sites, each gets the other's part of a sum by taking away its own": sites == 2,
        f"algorithm={method} shows this site's own vectors to other sites, or sums of only some": (
            method != "auto" and not algorithms.build(job.algorithm).only_sums
        ),
        "algorithm=auto may pick a method that shows this site's own vectors to others": (
            method == "auto" and (not has_own_data(job) or job.compression["name"] != "none")
        ),
        "when some sites sleep (participation=), sums over few or changing sites show a site's own part": some_sleep,
        "problem.cv=sites takes sums without each site in turn, which show that site's own": (
            job.problem.get("cv") == "sites"
        ),
        "with data.site_effects, the Hessian holds each site's own sum of every column": job.data.get("site_effects"),
        "a simulated attack takes sums over only the honest sites": job.attack["name"] != "none",
    }
    return {text: text in of_rows for text, holds in (of_rows | of_totals).items() if holds}
