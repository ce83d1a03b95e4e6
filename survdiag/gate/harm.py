"""Harm: what undoing a finding does to the published figures."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Change:
    """One figure of `n` units, as the file gives it (`before`) and with the finding undone (`after`).

    `shift` is the change in standard errors. For a figure that is judged `by_share`, it is in steps of that share.
    A `suppressed` figure will not be published, so its change can warn but not block.
    """

    name: str
    before: float
    after: float
    shift: float
    by_share: bool = False
    n: int = 0
    suppressed: bool = False


@dataclass(frozen=True)
class Harm:
    """The `changes`, largest first. In a model, `coefficient` is the one that moves most as the model is coded."""

    changes: tuple[Change, ...] = ()
    coefficient: Change | None = None

    @property
    def shift(self) -> float:
        return self.changes[0].shift if self.changes else 0.0
