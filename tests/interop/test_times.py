"""A log's times are used or refused, and never dropped."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import fastmhe as fm
from fastmhe._io import logs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CLOCK = fm.Model.continuous(lambda x, u, p: [1.0], lambda x, u, p: x, states=1, dt=0.5)
COUNTER = fm.Model.discrete(lambda x, u, p: x + 0.5, lambda x, u, p: x, states=1, dt=0.5)


@pytest.mark.parametrize("model", [CLOCK, COUNTER], ids=["continuous", "discrete"])
def test_equal_times_give_a_step_of_zero(model):
    t, Y = np.array([0, 0, 0, 0.5, 0.5, 0.5, 1]), np.ones(7)
    moments = pd.Timestamp("2025-01-01") + pd.to_timedelta(t, "s")
    for log, times in (
        (Y, t),
        (Y, moments),
        (pd.Series(Y, t), None),
        (pd.Series(Y, moments), None),
    ):
        assert_array_equal(logs.check_log(model, log, None, times).dt, [0, 0, 0.5, 0, 0, 0.5, 0.5])
