"""What a study returns: figures, the rules that judge them, and plots."""

import math
from dataclasses import dataclass, field

from rtmeg.files.page import Plot


@dataclass(frozen=True)
class Rule:
    """The range in which our figure counts as agreeing with the published one."""

    low: float = -math.inf
    high: float = math.inf


def near(published: float, share: float = 0.1) -> Rule:
    return Rule(published * (1 - share), published * (1 + share))


@dataclass(frozen=True)
class Row:
    """One of our figures beside the published one."""

    key: str
    what: str
    value: float
    form: str = "{:.2f}"
    published: str = ""
    rule: Rule | None = None
    control: str = ""
    """A further measurement that bears on a difference."""
    explained: bool = False
    """Whether that measurement accounts for the difference, if there is one."""

    @property
    def ours(self) -> str:
        return self.form.format(self.value)

    @property
    def agrees(self) -> bool | None:
        """None where there is nothing to compare with. NaN never agrees."""
        return None if self.rule is None else bool(self.rule.low <= self.value <= self.rule.high)

    @property
    def condition(self) -> str:
        if self.rule is None:
            return ""
        low, high = self.form.format(self.rule.low), self.form.format(self.rule.high)
        if math.isinf(self.rule.low):
            return f"at most {high}"
        if math.isinf(self.rule.high):
            return f"at least {low}"
        return low if low == high else f"{low} to {high}"


@dataclass(frozen=True)
class Section:
    """One study. It has no rows if it was skipped, and `setup` then says why."""

    key: str
    title: str
    source: str
    setup: str
    rows: list[Row] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    simulated: bool = True

    def __getitem__(self, key: str) -> Row:
        return {row.key: row for row in self.rows}[key]
