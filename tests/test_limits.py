"""Input past a stated limit is refused before it costs time or memory."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fastmhe as fm


@pytest.mark.skipif(sys.platform != "linux", reason="The cap on memory needs Linux.")
def test_each_limit_refuses_at_once_under_a_cap_on_memory():
    printed = subprocess.check_output([sys.executable, Path(__file__).with_name("past_limits.py")])
    outcomes = json.loads(printed)
    assert len(outcomes) > 20
    for name, (message, seconds) in outcomes.items():
        assert re.match(r"(Value|Type)Error: .*(limit is|to|past) [\d,]+", message), name
        assert seconds < 2, name


def test_estimated_parameters_count_towards_the_limit_on_states():
    params = {f"p{i}": 1.0 for i in range(500)}
    model = fm.Model.discrete(lambda x, u, p: x, lambda x, u, p: x, states=1, params=params)
    estimate = dict.fromkeys(params, fm.Parameter(1))
    with pytest.raises(ValueError, match="estimate adds 500 parameters to 1 state.* limit is 500"):
        fm.MHE(model, horizon=5, Q=1, R=1, x0=0, P0=1, estimate=estimate)
