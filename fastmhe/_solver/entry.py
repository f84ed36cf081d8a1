"""The one function that Python, and users' Numba loops, call."""

from fastmhe._codegen.jit import native
from fastmhe._solver.logs import forecast, retime, run, smooth
from fastmhe._solver.rows import rebuild_rows
from fastmhe._solver.sample import predict, reset, settle, update
from fastmhe._solver.state import (
    FORECAST,
    PREDICT,
    REBUILD_ROWS,
    RESET,
    RETIME,
    RUN,
    SETTLE,
    SMOOTH,
    UPDATE,
    Estimator,
)


@native
def perform(est: Estimator, action: int) -> int:
    if action == UPDATE:
        update(est, est.results, 0)
    elif action == PREDICT:
        predict(est)
    elif action == RUN:
        run(est, est.log)
    elif action == SMOOTH:
        return smooth(est, est.log)
    elif action == FORECAST:
        forecast(est, est.log)
    elif action == RESET:
        reset(est)
    elif action == SETTLE:
        settle(est)
    elif action == RETIME:
        retime(est)
    elif action == REBUILD_ROWS:
        rebuild_rows(est)
    return 0
