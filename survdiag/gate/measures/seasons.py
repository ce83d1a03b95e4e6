"""Changes that come round every year. Waves carry no dates, so a year is taken to be four waves or twelve."""

import numpy as np

from ...arrays import Bools, Floats
from .pairs import SURE_JUMP, Pair

WAVES_A_YEAR = (4, 12)


def as_a_year_ago(log_ratio: Floats, then: Pair) -> Bools:
    """Mark the rows whose change a year ago, about that year's median one, accounts for most of this one."""
    repeated = np.zeros(len(log_ratio), dtype=bool)
    if then.comparable:
        now, before = log_ratio[then.alike], np.log(then.now[then.alike] / then.expected[then.alike])
        repeated[then.alike] = np.abs(now - before) < np.minimum(np.abs(now) / 2, np.log(SURE_JUMP))
    return repeated
