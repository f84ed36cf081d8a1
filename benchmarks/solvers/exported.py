"""fastmhe's exported C, timed by a C clock around update and predict."""

import ctypes
import tempfile
from pathlib import Path

import numpy as np

import fastmhe as fm
from benchmarks.cases import Case, estimator
from benchmarks.native import bind, compile_library
from benchmarks.timing import Pass

_REPLAY = """
#include <time.h>

void replay(int samples, const double *Y, const double *U, double *X, double *seconds, double *ok) {
    static estimator_state state;
    estimator_init(&state);
    for (int k = 0; k < samples; k++) {
        struct timespec start, end;
        const double *u = U + k * ESTIMATOR_NU;
        clock_gettime(CLOCK_MONOTONIC, &start);
        int status = estimator_update(&state, Y + k * ESTIMATOR_NY, u, X + k * ESTIMATOR_NX);
        estimator_predict(&state, u);
        clock_gettime(CLOCK_MONOTONIC, &end);
        seconds[k] = (end.tv_sec - start.tv_sec) + 1e-9 * (end.tv_nsec - start.tv_nsec);
        ok[k] = ESTIMATOR_IS_OK(status);
    }
}
"""


class Exported:
    def __init__(self, case: Case, flags: tuple[str, ...]):
        mhe = estimator(case.name, horizon=case.horizon, arrival="fixed")
        self.case, self.nx = case, mhe.model.nx
        with tempfile.TemporaryDirectory() as folder:
            fm.export_c(mhe, folder)
            source = Path(folder, "estimator.c").read_text()
            for header in ("estimator.h", "estimator_support.h"):
                source = source.replace(f'#include "{header}"', Path(folder, header).read_text())
        library = ctypes.CDLL(compile_library(source + _REPLAY, (*flags, "-Wno-psabi")))
        self._replay = bind(library, "replay")
        rows = case.rows()
        self._Y = np.array([y for y, _ in rows], float)
        self._U = np.array([0.0 if u is None else u for _, u in rows], float)

    def run(self) -> Pass:
        count, first = len(self._Y), self.case.horizon + 1
        X, seconds, ok = np.zeros((count, self.nx)), np.zeros(count), np.zeros(count)
        self._replay(count, self._Y, self._U, X, seconds, ok)
        return Pass(X[first:], seconds[first:], np.full(count - first, np.nan), ok[first:])
