"""Counts and times the calls that one run makes of a problem's functions."""

import time

import numpy as np


class Fault(BaseException):
    """Ends a run that has gone wrong. It is no `Exception`, so that no probe can excuse it."""


class Meter:
    """With `nudge`, each value changes in its last bit, which shows what chance alone can do."""

    def __init__(self, nudge=False):
        self.calls, self._nudge = 0, nudge
        self._first = self._last = 0.0

    @property
    def seconds(self):
        """The processor time from the first call to the last."""
        return self._last - self._first

    def __call__(self, function, most=200_000):
        """The function, which ends the run once there have been `most` calls in all."""
        if function is None:
            return None

        def counted(*arguments):
            self.calls, self._last = self.calls + 1, time.thread_time()
            self._first = self._first or self._last
            if self.calls > most:
                raise Fault("too many calls")
            value = function(*arguments)
            single = getattr(value, "dtype", None) == np.float32
            return value * (1 + 2**-52) if self._nudge and not single else value

        return counted


def verdict(result, excess, allowed):
    """What is wrong with a result that lies `excess` above a minimum, if anything."""
    if result.success:
        return "" if excess <= allowed else "false success"
    return "false failure" if excess <= allowed else "not solved"


def errors_differ(found, true, fraction):
    """Whether the standard errors of two covariance matrices differ by more than this fraction."""
    return not (np.abs(np.sqrt(np.abs(np.diag(found) / np.diag(true))) - 1) < fraction).all()
