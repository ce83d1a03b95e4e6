"""Keeping unit ids and values out of Prefect's logs and states, which quote every exception."""

import functools
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from survdiag.errors import SurvdiagError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class StepError(SurvdiagError):
    """A task failed. The message is safe to log, and `original` is the error itself."""

    def __init__(self, message: str, original: BaseException | None = None) -> None:
        super().__init__(message)
        self.original = original
        self.passing = isinstance(original, SurvdiagError) and original.passing

    def __reduce__(self) -> tuple[Any, ...]:
        """Prefect pickles the error that ends a flow into its result storage, so the original stays behind."""
        return type(self), self.args, {"passing": self.passing}


def redacted(error: BaseException) -> StepError:
    if isinstance(error, StepError):
        return error
    if isinstance(error, SurvdiagError):
        return StepError(error.redacted(), error)
    frames = traceback.extract_tb(error.__traceback__)
    where = f" in {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""
    return StepError(f"Unexpected {type(error).__name__}{where}. Its message may quote data, so it is withheld.", error)


def original(error: BaseException) -> BaseException:
    return error.original or error if isinstance(error, StepError) else error


def confidential(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function raise only `StepError`."""

    @functools.wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            failure = redacted(error)
        # Raised out here, it has no `__context__` through which a traceback could print the original.
        raise failure

    return guarded
