"""Why a run ended."""

from __future__ import annotations

from enum import IntEnum


class Status(IntEnum):
    """Why a run ended: the ``status`` of a result, which is also an integer.

    Only ``CONVERGED`` goes with ``success=True``. The result's ``message`` gives the cause, and
    what to try. `least_squares` and `root` keep scipy's own codes instead.

    Attributes
    ----------
    CONVERGED
        0: x is a local minimum, as far as the precision of f can show.
    BUDGET
        1: a limit on iterations, calls or time was reached.
    STALLED
        2: no step helps, and x could not be confirmed as a minimum.
    NOT_FINITE
        3: f is NaN or infinite at the start, or is so, or a huge constant, just downhill of x.
    UNBOUNDED
        4: f falls without end, or has no minimum at a finite x.
    INFEASIBLE
        5: the constraints cannot all be met near x.
    NOT_A_MINIMUM
        6: a textbook method with no safeguard reached a saddle or a maximum, or diverged.
    CALLBACK
        99: the callback, Ctrl-C or an exception stopped the run.

    See Also
    --------
    Result : Holds the status and the message.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> import scipy_newton
    >>> result = scipy_newton.newton(rosen, [-1.2, 1.0], maxiter=2)
    >>> result.status is scipy_newton.Status.BUDGET
    True
    >>> result.status.name, int(result.status)
    ('BUDGET', 1)
    """

    CONVERGED = 0
    BUDGET = 1
    STALLED = 2
    NOT_FINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    NOT_A_MINIMUM = 6
    CALLBACK = 99


# Pickles record this path, so they survive any move of the private module.
Status.__module__ = "scipy_newton"
