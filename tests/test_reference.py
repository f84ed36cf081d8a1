"""The estimates against logs solved by CasADi with IPOPT."""

import os
import subprocess
import sys

import numpy as np
import pytest
from common import estimator, reference_columns

from fastmhe._ext.cpu import kernel_sets

CASES = [("one_sided", arrival) for arrival in ("smoothing", "filtering", "fixed", "zero")]
CASES += [("reactor", "smoothing"), ("reactor", "filtering")]
CASES += [("cart", "smoothing"), ("chain12", "smoothing")]


def largest_error(name, arrival, **options):
    Y, U = reference_columns(name, "y"), reference_columns(name, "u")
    history = estimator(name, arrival=arrival, **options).run(Y, U)
    assert history.ok.all()
    return np.abs(history.x - reference_columns(name, f"{arrival}_x")).max()


@pytest.mark.parametrize(("name", "arrival"), CASES)
def test_estimates_match_the_reference(name, arrival):
    assert largest_error(name, arrival, tol=1e-10) < 1e-6
    assert largest_error(name, arrival) < 1e-4


@pytest.mark.parametrize("kernels", kernel_sets()[1:])
def test_slower_kernel_sets_match_it_too(kernels):
    script = (
        "from test_reference import *; from fastmhe._solver.qp import KERNEL_SET\n"
        "print(KERNEL_SET, max(largest_error(*case, tol=1e-10) for case in CASES))"
    )
    environment = os.environ | {"FASTMHE_KERNELS": kernels, "PYTHONPATH": os.pathsep.join(sys.path)}
    used, error = subprocess.check_output([sys.executable, "-c", script], env=environment).split()
    assert used.decode() == kernels
    assert float(error) < 1e-6


def test_an_affine_model_costs_one_qp():
    history = estimator("one_sided").run(reference_columns("one_sided", "y"))
    assert (history.iterations == 1).all()


@pytest.mark.parametrize("name", ["reactor", "cart", "chain12"])
def test_real_time_iteration_tracks_the_converged_estimate(name):
    Y, U = reference_columns(name, "y"), reference_columns(name, "u")
    history = estimator(name, rti=True).run(Y, U)
    assert history.ok.all()
    assert (history.iterations == 1).all()
    deviations = np.sqrt(np.diagonal(history.P, axis1=1, axis2=2))
    assert (np.abs(history.x - reference_columns(name, "smoothing_x")) / deviations)[
        30:
    ].max() < 0.5


def test_run_equals_step_equals_update_and_predict():
    Y, U = reference_columns("cart", "y"), reference_columns("cart", "u")
    history, stepped, split = estimator("cart").run(Y, U), estimator("cart"), estimator("cart")
    for k, (y, u) in enumerate(zip(Y, U, strict=True)):
        first, second = stepped.step(y, u), split.update(y)
        split.predict(u)
        for estimate in (first, second):
            assert np.array_equal(estimate.x, history.x[k])
            assert np.array_equal(estimate.P, history.P[k])
            assert (estimate.cost, estimate.status) == (history.cost[k], history.status[k])
        assert first.trajectory.shape == (min(k, 20) + 1, 4)
