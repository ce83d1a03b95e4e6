"""Frames in partitions for tests, on a runner that is as strict as a cluster and needs none."""

from concurrent.futures import Executor, Future

from survdiag.gate.constants import FITTED_UNITS
from survdiag.gate.rules import GateRules
from survdiag.partitioned.design.sample import bind_partitions
from survdiag.partitioned.frames import PartitionedFrame
from survdiag.partitioned.gate.versions import PartitionedVersion
from survdiag.partitioned.gate.waves import PartitionedWave
from survdiag.partitioned.running import Runner
from survdiag.partitioned.scratch import Scratch


class AtOnce(Executor):
    def submit(self, work, /, *arguments):
        (future := Future()).set_result(work(*arguments))
        return future


def strict_runner():
    """Each task works on a copy of all that it refers to, and returns a copy of its result."""
    return Runner(AtOnce(), 1, remote=True)


def split(frame, rows, folder):
    return PartitionedFrame.cut(frame.reset_index(drop=True), rows, strict_runner(), Scratch(folder))


def partitioned_wave(frame, design, published, rows, folder, *, rules=None, fitted_units=FITTED_UNITS, **more):
    """To compare it with a wave in memory under fewer `fitted_units`, patch FITTED_UNITS in survdiag.gate.waves."""
    sample = bind_partitions(design, split(frame, rows, folder), fitted_units)
    released = more.pop("released", ())
    return PartitionedWave(PartitionedVersion(sample), published, rules or GateRules(), **more).after(released)
