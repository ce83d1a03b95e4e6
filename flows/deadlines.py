"""Whether a wave is overdue."""

from collections.abc import Sequence
from datetime import datetime
from itertools import islice

from cronsim import CronSim


def missed(cron: str, now: datetime, arrivals: Sequence[datetime], watched_since: datetime) -> datetime | None:
    """Return the last due time, if no wave has come for it.

    A wave counts for the next due time. But one that comes soon after a missed due time is the late one.
    """
    due, before, earlier = islice(CronSim(cron, now, reverse=True), 3)
    if due < min([watched_since, *arrivals]):
        return None
    was_late = before > min([watched_since, *arrivals]) and not any(earlier < time <= before for time in arrivals)
    start = before + (due - before) / 2 if was_late else before
    since = [time for time in arrivals if time > before]
    return None if len(since) > 1 or any(time > start for time in since) else due
