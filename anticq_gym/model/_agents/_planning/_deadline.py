"""The built-in planner, who must do a chore by a deadline."""

from dataclasses import dataclass, field
from typing import Any

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.model._agents._table import AgentTable, Rule
from anticq_gym.model._limits import MAX_ACTIONS
from anticq_gym.model._switches import TIE


@dataclass(frozen=True)
class DeadlineAgent(Rule):
    """Must do a chore on one of `days` days, all within one step of the env. Its public action is the day, from 0.

    With the private belief p, doing the chore now costs today's self `effort`, and doing it k days from now costs

        present_bias * effort + p * loss * (1 + present_bias * (k - 1)) + beta * p * loss * k**dread_power

    A tie does the chore. Without the last term, this is the present bias of O'Donoghue and Rabin (1999).

    Attributes:
        days: From 1 to 64.
        effort: What the chore costs.
        loss: What each day of putting it off loses, once the change has happened.
        present_bias: The weight, from 0 to 1, of all that comes after today.
        beta: The weight of anticipation: the dread, felt today, of the days that the plan leaves ahead.
        naive: Whether it believes that its later selves will keep to its plan. Otherwise it foresees what they do.
        dread_power: From 0 to 6. At 1, dread is present bias under another name, and no log can tell the two apart.
    """

    days: int = 6
    effort: float = 1.2
    loss: float = 1.0
    present_bias: float = 0.5
    beta: float = 0.5
    naive: bool = False
    dread_power: float = 1.0
    kind: str = field(default="deadline", init=False, repr=False)

    def __post_init__(self) -> None:
        self._set(
            days=_checks.integer("days", self.days, 1, MAX_ACTIONS),
            effort=_checks.number("effort", self.effort, 0),
            loss=_checks.number("loss", self.loss, 0),
            present_bias=_checks.number("present_bias", self.present_bias, 0, 1),
            beta=_checks.number("beta", self.beta, 0),
            naive=_checks.flag("naive", self.naive),
            dread_power=_checks.number("dread_power", self.dread_power, 0, 6),
        )

    def _as_data(self, bin_matrices: Floats, signals: int) -> dict[str, Any]:
        """Run folders know a problem by its data, so a power of 1 is left out."""
        data = super()._as_data(bin_matrices, signals)
        return {name: value for name, value in data.items() if (name, value) != ("dread_power", 1)}

    def _table(self, bin_matrices: Floats) -> AgentTable:
        """The extended Bellman equation of `PlanningAgent` has a closed form here.

        A longer wait costs more, so at each belief there is a shortest wait k that is no better than acting now. A
        sophisticated self acts if the next self to act is k days off. Counting back from the last day, the selves act
        on every k-th day, and the first of those is (days - 1) mod k. A naive self always plans on tomorrow, so it
        acts only if k is 1.
        """
        last_day, saving = self.days - 1, (1 - self.present_bias) * self.effort
        if saving == 0:
            return AgentTable._one_stage((), (0,), self.days)
        points: list[float] = []
        days = [last_day]
        for wait in range(min(last_day, 1) if self.naive else last_day, 0, -1):
            dread = self.beta * wait**self.dread_power
            harm = self.loss * (1 + self.present_bias * (wait - 1) + dread)  # At a belief of 1.
            if saving * (1 - TIE) > harm:
                break
            point = saving * (1 - TIE) / harm
            if points and point <= points[-1]:  # With neither bias nor dread, all waits cost the same.
                del points[-1], days[-1]
            if last_day % wait != days[-1]:
                points.append(point)
                days.append(last_day % wait)
        return AgentTable._one_stage(points, days, self.days)
