"""A site's own limits on what it takes part in."""

from dataclasses import dataclass
from typing import Literal

from fedpd.options import Count, Positive, check_fields


@dataclass(frozen=True)
class Policy:
    """The `policy.` keys of `fedpd host` and `fedpd join`. Sums over too few rows give those rows away."""

    min_rows: Count = 10
    min_count: Count = 3
    """The least members of a category or class that occurs at the site."""
    max_weights_per_row: Positive = 0.33
    min_columns: Count = 2
    """Of a party in a vertical split. The predictions from one column are that column, times a number."""
    unmasked: Literal["allow", "refuse"] = "allow"
    """Whether to take part in a job that shows others this site's own numbers."""

    def __post_init__(self) -> None:
        check_fields(self, "policy.")
