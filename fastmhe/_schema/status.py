"""How a QP, a solve or a sample ended."""

import enum

CONVERGED, REAL_TIME, MAX_ITER, TIME_LIMIT, STALLED = range(5)
MEASUREMENT_REJECTED, INFEASIBLE, RESTARTED = range(5, 8)
# A solve that met NaN or infinity. Recovery always replaces it by one of the above.
NOT_FINITE = 8
# Statuses are ordered by severity. Up to the first they are ok, and up to the second the window
# still holds a usable iterate.
LAST_OK, LAST_USABLE = REAL_TIME, STALLED


class Status(enum.IntEnum):
    """How a sample ended. The estimate is finite whatever the status.

    Example:
        >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
        >>> status = kf.step(2.0).status
        >>> status is fm.Status.CONVERGED, status.ok
        (True, True)
    """

    CONVERGED = CONVERGED
    REAL_TIME = REAL_TIME
    MAX_ITER = MAX_ITER
    TIME_LIMIT = TIME_LIMIT
    STALLED = STALLED
    MEASUREMENT_REJECTED = MEASUREMENT_REJECTED
    INFEASIBLE = INFEASIBLE
    RESTARTED = RESTARTED

    @property
    def ok(self) -> bool:
        """True for a converged solve and for a completed real-time iteration."""
        return self <= LAST_OK

    @property
    def message(self) -> str:
        """One sentence on what happened and what to do about it."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)


_MESSAGES = {
    CONVERGED: "The estimate solves its window to the tolerance.",
    REAL_TIME: "One real-time iteration was completed.",
    MAX_ITER: "The solve reached max_iter, so raise it or start from a better x0 if this recurs.",
    TIME_LIMIT: "The solve reached time_limit, so raise it or shorten the horizon if this recurs.",
    STALLED: "No step lowered the cost any further, so look for a jump or NaN in the model nearby.",
    MEASUREMENT_REJECTED: (
        "No plausible solution fits this measurement, which was left out, "
        "so check the sensor and the bounds."
    ),
    INFEASIBLE: (
        "The bounds and constraints could not all hold and some were set aside, "
        "so widen them or give them a penalty."
    ),
    RESTARTED: (
        "The window was started again, because the model gave NaN or overflowed, the gate had "
        "locked it out, or a restart found a better fit, so expect a jump in the estimate."
    ),
}
