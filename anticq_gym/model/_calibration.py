"""What a problem keeps of past episodes, so that a false-alarm rate holds however wrong the model is.

An episode has a false alarm just when its highest belief before the change is above the threshold. If a new episode is
like the n past ones, its highest belief is as likely to take any rank among the n + 1 as any other. So it is above the
k-th smallest of the past ones with a chance of at most 1 - k / (n + 1). This is split conformal prediction.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import scipy

from anticq_gym._support import _checks

_ROUNDING = 1e-9
"""A float's rounding must not ask for one more episode, or for the next rank."""


@dataclass(frozen=True)
class Calibration:
    """The beliefs that a model reached in past episodes whose change is known.

    Attributes:
        model: A digest of the problem that had these beliefs. They say nothing of any other.
        most_rows: The length of the longest episode.
        highest_before: For each episode, its highest belief before the change, from the smallest.
        highest_after: The same after the change, for the episodes that had one.
    """

    model: str
    most_rows: int
    highest_before: tuple[float, ...] = field(repr=False)
    highest_after: tuple[float, ...] = field(repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "most_rows", _checks.integer("most_rows", self.most_rows, 1))
        for name in ("highest_before", "highest_after"):
            beliefs = _checks.array(name, getattr(self, name), 1, "a list of beliefs")
            if ((beliefs < 0) | (beliefs > 1)).any():
                raise ValueError(f"{name} must hold beliefs in [0, 1]")
            object.__setattr__(self, name, tuple(sorted(beliefs.tolist())))

    def at_rate(self, rate: float, model: str) -> tuple[dict[str, Any], str]:
        """Return `Detector.calibration` for the problem with the digest `model`, and a warning, which may be empty."""
        if model != self.model:
            raise ValueError(
                "the problem has changed, in more than its costs, since it was calibrated, so its past beliefs no "
                "longer set a threshold. Give the past log with --calibrate or to calibrate(), or fit again. To trust "
                "the model's own rate instead, give --param calibration=false or replace(calibration=None)"
            )
        count, changes = len(self.highest_before), len(self.highest_after)
        needed = max(math.ceil(min(1 / rate, _checks.MAX_MAGNITUDE) - 1 - _ROUNDING), 1)
        if count < needed:
            lowest = f", or ask for a rate of {math.ceil(1000 / (count + 1)) / 1000:g} or more" * (count > 1)
            column = ". If its rows belong to several episodes, name their column with --episode-column" * (count == 1)
            raise ValueError(
                f"a false-alarm rate of {rate:g} needs at least {needed:,} past episodes in which changed is filled "
                f"in, and the past log has {count:,}. Gather {needed - count:,} more{lowest}{column}. To trust the "
                "model's own rate instead, give --param calibration=false or replace(calibration=None), and no past log"
            )
        rank = max(math.ceil((count + 1) * (1 - rate) - _ROUNDING), 1)
        threshold = self.highest_before[rank - 1]
        summary = {
            "false_alarm_rate": rate,
            "episodes": count,
            "threshold": threshold,
            "rate_bound": float(scipy.special.betaincinv(count - rank + 1, rank, 0.95)),
            "unchanged_episodes": count - changes,
            "most_rows": self.most_rows,
        }
        return summary, self._doubt(threshold)

    def _doubt(self, threshold: float) -> str:
        caught, changes = sum(belief > threshold for belief in self.highest_after), len(self.highest_after)
        if threshold == 1:
            return (
                "the model is certain of the change before it comes in so many past episodes that the alarm can never "
                "be raised at this rate. Fit the model to the past log, or ask for a higher rate"
            )
        if 2 * caught < changes:
            return (
                f"at this rate the alarm would have caught only {caught:,} of the {changes:,} past changes before "
                "their episodes ended. The actions say little of the change, or the model fits badly; a higher rate "
                "catches more"
            )
        return ""


def as_calibration(given: Any) -> Calibration | None:
    """Accept the table of a problem file. False is none, since TOML cannot say None."""
    if given is None or given is False:
        return None
    return _checks.instance("calibration", Calibration, given, "as `fit` wrote it, or false for none")
