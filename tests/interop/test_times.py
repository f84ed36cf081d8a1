"""A log's times are used or refused, and never dropped."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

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


SECONDS = np.array([0, 0.5, 1, 3, 3.5, 4])
# Clocks go back during this log.
START = pd.Timestamp("2025-10-26 00:59:58", tz="UTC")
LOCAL = (START + pd.to_timedelta(SECONDS, "s")).tz_convert("Europe/Berlin")
NAIVE = LOCAL.tz_convert(None)
BLANK = np.full(6, np.nan)


def elapsed(*log, model=CLOCK, **options):
    return fm.EKF(model, Q=1, R=1, x0=0, P0=1).run(*log, **options).x[:, 0]


def saved(index):
    return pd.read_csv(io.StringIO(pd.Series(BLANK, index).to_csv()), index_col=0)


TIMED = {
    "text with two offsets": saved(LOCAL),
    "objects with two offsets": pd.Series(BLANK, pd.Index(LOCAL.to_pydatetime(), dtype=object)),
    "text of durations": saved(pd.to_timedelta(SECONDS, "s")),
    "german text": pd.Series(BLANK, NAIVE.strftime("%d.%m.%Y %H:%M:%S,%f")),
    "numbers as text": pd.Series(BLANK, pd.Index(SECONDS.astype(str), name="time")),
    "numbers as objects": pd.Series(BLANK, pd.Index(SECONDS, dtype=object)),
    "times of day": pd.Series(BLANK, NAIVE.time),
    "categories": pd.Series(BLANK, pd.CategoricalIndex(LOCAL)),
    "level of an index": pd.Series(BLANK, pd.MultiIndex.from_product([["rig"], LOCAL])),
    "pandas column": pd.DataFrame({"Time (s)": SECONDS, "y0": BLANK}),
    "date and clock": pd.DataFrame({"date": NAIVE.normalize(), "time": NAIVE.time, "y0": BLANK}),
    "two clocks": pd.DataFrame({"elapsed": SECONDS, "timestamp": LOCAL, "y0": BLANK}),
    "date and seconds": pd.DataFrame({"date": "2025-10-26", "t": SECONDS, "y0": BLANK}),
    "polars": pl.from_pandas(pd.DataFrame({"y0": BLANK, "when": LOCAL})),
    "polars by position": pl.DataFrame({"t": SECONDS, "reading": BLANK}),
    "arrow": pa.Table.from_pandas(pd.DataFrame({"y0": BLANK}, LOCAL)),
    "data array": xr.DataArray(BLANK, {"time": NAIVE}),
    "transposed": xr.DataArray([BLANK], {"sensor": ["a"], "time": SECONDS}),
    "second coordinate": xr.DataArray(BLANK, {"k": range(6), "when": ("k", NAIVE)}, "k"),
    "dataset": xr.Dataset({"y0": ("time", BLANK)}, {"time": LOCAL}),
    "structured": np.rec.fromarrays([NAIVE.values, BLANK], names="stamp,y0"),
    "dict": {"y0": BLANK, "timestamp": [moment.isoformat() for moment in LOCAL]},
}


@pytest.mark.parametrize("kind", TIMED)
def test_a_tables_own_times_are_used(kind):
    assert_allclose(elapsed(TIMED[kind]), SECONDS)
    with pytest.warns(RuntimeWarning, match="jumps at row 3"):
        assert_allclose(elapsed(TIMED[kind], model=COUNTER), 0.5 * np.arange(6))
    assert_allclose(elapsed(TIMED[kind], t=np.arange(6)), np.arange(6))


@pytest.mark.parametrize(
    "t",
    [
        pl.from_pandas(LOCAL.to_series()),
        pl.DataFrame({"t": SECONDS}),
        pa.array(LOCAL),
        pa.chunked_array([LOCAL - START]),
        xr.DataArray(NAIVE),
        TIMED["dataset"].time,
        list(map(str, LOCAL)),
    ],
)
def test_t_comes_from_any_library(t):
    assert_allclose(elapsed(BLANK, t=t), SECONDS)


def test_the_inputs_may_carry_the_times():
    model = fm.Model.continuous(lambda x, u, p: u, lambda x, u, p: x, states=1, inputs=1, dt=0.5)
    U = pl.DataFrame({"time": SECONDS, "u0": 1.0})
    assert_allclose(elapsed(BLANK, U, model=model), SECONDS)
    with pytest.raises(ValueError, match="U's column 'time' differs from Y's index"):
        elapsed(pd.Series(BLANK, SECONDS + 0.5), U, model=model)
    with pytest.warns(RuntimeWarning, match="jumps at row 3, but each of its rows is held"):
        fm.EKF(model, Q=1, R=1, x0=0, P0=1).forecast(U)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (pd.Series(BLANK[:2], ["01/02/2025", "02/02/2025"]), "day, month and year"),
        (pd.Series(BLANK[:2], ["2025-01-02 10:00", "Total"]), "Row 1 of Y's index holds 'Total'"),
        (pd.Series(BLANK[:2], pd.Index(["early", "late"], name="time")), "not a time"),
        (pd.Series(BLANK[:2], pd.Index([LOCAL[0], NAIVE[1]])), "zone on some rows only"),
        (pd.Series(BLANK, LOCAL.tz_localize(None)), "give local times their zone"),
        (pl.DataFrame({"time": [0.5, None], "y0": 1.0}), "column 'time' holds NaN"),
        (pl.DataFrame({"time": 1000 * SECONDS, "y0": BLANK}), "same unit"),
        ({"time": SECONDS, "elapsed": SECONDS**2, "y0": BLANK}, "Pass the right one as t"),
    ],
)
def test_times_that_cannot_be_used_are_refused(log, message):
    with pytest.raises(ValueError, match=message):
        elapsed(log)


def test_other_labels_are_no_times():
    notes = {"T": 20 + SECONDS, "started": START, "exposure": LOCAL - START, "firmware": "1.2.3"}
    tables = pd.DataFrame({"y0": BLANK} | notes), {"y0": BLANK, "date": "2025-01-01", "rig": {}}
    unused = {"y0": BLANK, "time": BLANK, "date": ["Monday"] * 6}
    for log in (pd.Series(BLANK, [f"1-a-{i}" for i in range(6)]), unused, *tables):
        assert_allclose(elapsed(log), 0.5 * np.arange(6))


ROUNDED = np.arange(20) // 2


@pytest.mark.parametrize(
    ("model", "time", "message"),
    [
        (CLOCK, 500.0 * np.arange(20), "same unit"),
        (CLOCK, np.arange(20), "count rows"),
        (CLOCK, ROUNDED, "as if rounded"),
        (COUNTER, ROUNDED, "as if rounded"),
        (COUNTER, np.zeros(20), "never changes"),
        (COUNTER, np.datetime64("2025-01-01") + np.arange(20) // 5, "without a time of day"),
        (COUNTER, 2.0 * np.arange(20), "steps by 2, but the model's dt is 0.5"),
        (COUNTER, -0.5 * np.arange(20), "jumps at row 1"),
        (COUNTER, ["day 1"] * 20, "not checked"),
    ],
)
def test_a_doubtful_column_warns_and_leaves_one_step_per_row(model, time, message):
    with pytest.warns(RuntimeWarning, match=message) as caught:
        assert_allclose(elapsed({"time": time, "y0": [np.nan] * 20}, model=model)[-1], 9.5)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_discrete_model_may_count_in_another_unit():
    index = pd.date_range("2025-01-01", periods=6, freq="30min")
    assert_allclose(elapsed(pd.Series(BLANK, index), model=COUNTER), 0.5 * np.arange(6))


@pytest.mark.parametrize("model", [CLOCK, COUNTER], ids=["continuous", "discrete"])
@pytest.mark.parametrize("clock", ["", "2025-01-01 10:00:0"])
def test_equal_times_in_a_file(model, clock, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("time,y0\n" + "".join(f"{clock}{t},1\n" for t in (0, 0, 0.5, 0.5, 0.5, 1)))
    log = logs.check_log(model, *fm.read_log(path, model))
    assert_array_equal(log.dt, [0, 0.5, 0, 0, 0.5, 0.5])


@pytest.mark.parametrize("horizon", [0, 3])
@pytest.mark.parametrize("cut", [1, 3, 4])
@pytest.mark.parametrize("source", ["files", "frames", "one of each"])
def test_logs_with_date_times_follow_each_other(source, cut, horizon, tmp_path):
    def new():
        settings = {"Q": 1, "R": 1, "x0": 0, "P0": 1}
        return fm.MHE(CLOCK, horizon=horizon, **settings) if horizon else fm.EKF(CLOCK, **settings)

    def run(estimator, part, as_file):
        if not as_file:
            return estimator.run(part).x
        part.to_csv(tmp_path / "log.csv")
        Y, U, t = fm.read_log(tmp_path / "log.csv", CLOCK)
        return estimator.run(Y, U, t=t).x

    log = pd.DataFrame({"y0": np.sin(SECONDS)}, LOCAL.rename("time"))
    earlier, later = new(), new()
    first = run(earlier, log[:cut], source != "frames")
    earlier.save(tmp_path / "state.npz")
    later.restore(tmp_path / "state.npz")
    for estimator in (earlier, later):
        second = run(estimator, log[cut:], source == "files")
        assert_allclose(np.r_[first, second], new().run(log).x, atol=1e-9)
        with pytest.raises(ValueError, match="starts at 2025-10-26T00:59:58.* run backwards"):
            run(estimator, log, source == "files")


@pytest.mark.parametrize("horizon", [0, 3])
def test_a_discrete_model_follows_the_times_from_log_to_log(horizon):
    def new():
        start = {"Q": 1, "R": 1, "x0": 0, "P0": 1}
        return fm.MHE(COUNTER, horizon=horizon, **start) if horizon else fm.EKF(COUNTER, **start)

    log, estimator = pd.Series(np.sin(np.arange(6)), [0, 0.5, 0.5, 1, 1.5, 2]), new()
    pieces = [estimator.run(log.iloc[k : k + 2]).x for k in (0, 2, 4)]
    assert_allclose(np.vstack(pieces), new().run(log).x, atol=1e-9)
    with pytest.warns(RuntimeWarning, match=r"starts \+8 from the end of the last run"):
        estimator.run(log.set_axis(log.index + 10))


def test_pieces_whose_time_columns_start_again_follow_with_a_warning():
    estimator, piece = fm.EKF(CLOCK, Q=1, R=1, x0=0, P0=1), {"time": SECONDS, "y0": BLANK}
    estimator.run(piece)
    with pytest.warns(RuntimeWarning, match="counts as following dt later"):
        assert_allclose(estimator.run(piece).x[:, 0], SECONDS + 4.5)
