"""Changing what stands, by a run or a decision, with the release folder kept in step."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass

from ..errors import StoreError
from ..gate.reviews import Decision
from ..io.parts import Fetched
from .events import Gated
from .locks import locked
from .register import Register
from .release import Mending, ReleaseFolder
from .runs import discard
from .standing import Standing

_LOCK = "change.lock"


@dataclass(frozen=True)
class Effect:
    """What decisions did: the waves that are no longer released, those that are again, and those not handed over."""

    ended: Sequence[str] = ()
    resumed: Sequence[str] = ()
    lost: Sequence[str] = ()


def enter_run(register: Register, run: Gated, release: ReleaseFolder | None, fetched: Fetched | None) -> Standing:
    """Enter a stored run. If its file cannot be handed over, the run is removed and nothing has changed."""
    if release is None:
        return register.append([run]).standing
    reached_register = False
    try:
        with locked(register.folder / _LOCK) as still_held:
            before = register.read()
            after = before.after([run]).standing
            if after.released(run.wave) == run and fetched:
                release.keep(run, fetched)
            changed = after.released(run.wave) != before.standing.released(run.wave)
            waves = [run.wave] * (changed or release.is_unfinished(run.wave))
            with _in_step(release, waves, after, still_held):
                reached_register = True
                after = register.append([run], before).standing
            release.discard_copies(after, run.wave)
            return after
    except Exception:
        if not reached_register:
            with suppress(StoreError):
                discard(register.run(run).folder)
        raise


def enter_decisions(
    register: Register, decisions: Sequence[Decision], release_of: Callable[[Gated], ReleaseFolder | None]
) -> Effect:
    """Record decisions, all or none. `release_of` finds the folder in which a release is offered, if there is one."""
    with locked(register.folder / _LOCK) as still_held:
        reading = register.open()
        before, after = reading.standing, reading.after(decisions=decisions).standing
        ended = [run for wave in before.waves if (run := before.released(wave)) and not after.released(wave)]
        resumed = [run for wave in after.waves if (run := after.released(wave)) and not before.released(wave)]
        release = next(filter(None, map(release_of, [*ended, *resumed][::-1])), None)
        with _in_step(release, [run.wave for run in (*ended, *resumed)], after, still_held) as lost:
            register.ledger.append(decisions)
            with suppress(StoreError):  # They hold from the moment that the ledger has them.
                register.append(())
    return Effect([run.wave for run in ended], [run.wave for run in resumed], lost)


@contextmanager
def _in_step(
    release: ReleaseFolder | None, waves: Sequence[str], after: Standing, still_held: Callable[[], None]
) -> Iterator[list[str]]:
    """Let the block make `after` true. If anything fails, try to offer again whatever does stand."""
    if release is None:
        yield []
        return

    def mendings(standing: Standing) -> list[Mending]:
        return list(filter(None, (release.mending(standing, wave) for wave in waves)))

    try:
        with release.mended(mendings(after), still_held) as lost:
            yield lost
    except StoreError:
        with suppress(StoreError), release.mended(mendings(release.register.read().standing), still_held):
            pass
        raise


@dataclass(frozen=True)
class Reconciled:
    """The number of old runs taken in, the folders that disagreed, and the waves whose bytes are lost."""

    taken_in: int
    mendings: Sequence[Mending]
    lost: Sequence[str] = ()


def reconcile(register: Register, release: ReleaseFolder | None, *, dry_run: bool) -> Reconciled:
    """Make the release folder agree with the register, after taking in any runs that an earlier survdiag stored."""
    with nullcontext(lambda: None) if dry_run else locked(register.folder / _LOCK) as still_held:
        reading = register.read()
        reading = register.with_stored_runs(reading) if reading.entries else reading
        taken_in = sum(isinstance(event, Gated) for event in reading.unwritten)
        found = (release.mending(reading.standing, wave) for wave in reading.standing.waves) if release else ()
        mendings = list(filter(None, found))
        if dry_run:
            return Reconciled(taken_in, mendings)
        with ExitStack() as stack:
            lost = stack.enter_context(release.mended(mendings, still_held)) if release else []
            if not register.append_to(reading) and taken_in:
                raise StoreError("A run started while the register was being reconciled. Try again.")
        return Reconciled(taken_in, mendings, lost)
