"""Frames in partitions for tests, on a runner that is as strict as a cluster and needs none."""

import pickle
from concurrent.futures import Executor, Future

import cloudpickle

from survdiag.partitioned.frames import PartitionedFrame
from survdiag.partitioned.running import Runner
from survdiag.partitioned.scratch import Scratch


class AsOnAnotherMachine(Executor):
    """Runs each task at once, on a copy of all that it refers to, and returns a copy of its result."""

    def submit(self, work, /, *arguments):
        future, (work, arguments) = Future(), pickle.loads(cloudpickle.dumps((work, arguments)))
        future.set_result(pickle.loads(cloudpickle.dumps(work(*arguments))))
        return future


def strict_runner():
    return Runner(AsOnAnotherMachine(), 1)


def split(frame, rows, folder):
    return PartitionedFrame.cut(frame.reset_index(drop=True), rows, strict_runner(), Scratch(folder))
