"""Labels go by name, whichever library they come from."""

import collections
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import fastmhe as fm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NAMES = ["heat", "level"]
SYSTEM = [[0.9, 0.1], [0, 0.8]], [[1, 0.5], [0, 2]], np.eye(2)
MODEL = fm.Model.linear(*SYSTEM, states=NAMES, outputs=NAMES, inputs=["fire", "pump"])
Y, U = np.random.default_rng(0).normal(size=(2, 6, 2))
Y[2, 1] = np.nan
FRAME = pd.DataFrame({"pump": U[:, 1], "Level (m)": Y[:, 1], "fire": U[:, 0], "heat": Y[:, 0]})


def estimator(model=MODEL, **changes):
    return fm.MHE(model, horizon=2, **{"Q": 1, "R": 1, "x0": 0, "P0": 1} | changes)


def data_array(frame):
    return xr.DataArray(frame.values, dims=["time", "channel"], coords={"channel": list(frame)})


def with_levels(frame, label):
    return frame.set_axis(pd.MultiIndex.from_tuples(map(label, frame)), axis=1)


TABLES = {
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "polars decimals": lambda frame: pl.from_pandas(frame).cast(pl.Decimal(38, 20)),
    "polars structs": lambda frame: pl.from_pandas(frame).to_struct(),
    "arrow": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
    "arrow in pandas": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "data array": data_array,
    "transposed data array": lambda frame: data_array(frame).T,
    "second coordinate": lambda frame: xr.DataArray(
        frame.values, dims=["k", "i"], coords={"name": ("i", list(frame))}
    ),
    "dataset": lambda frame: frame.to_xarray(),
    "dataset of one variable": lambda frame: data_array(frame).to_dataset(name="reading"),
    "pivot": lambda frame: with_levels(frame, lambda name: ("value", name)),
    "level of units": lambda frame: with_levels(frame, lambda name: (name, "-")),
    "transposed frame": lambda frame: frame.T,
    "structured": lambda frame: frame.to_records(index=False),
    "dict of lists": lambda frame: frame.to_dict("list"),
    "dict of series": lambda frame: frame.to_dict("series"),
    "records": lambda frame: [row.dropna().to_dict() for _, row in frame.iterrows()],
    "list of rows": lambda frame: [row for _, row in frame.iterrows()],
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_gives_what_its_arrays_give(kind):
    table, inputs = TABLES[kind](FRAME), TABLES[kind](FRAME[["pump", "fire"]])
    close = {"rel": 1e-12, "abs": 1e-12}
    expected = estimator().run(Y, U).x
    for log in ([table], [table, inputs], [Y, inputs]):
        assert estimator().run(*log).x == pytest.approx(expected, **close)
    assert estimator().smooth(table).x == pytest.approx(estimator().smooth(Y, U).x, **close)
    assert fm.run_many([(estimator(), table)])[0].x == pytest.approx(expected, **close)
    assert estimator().forecast(table) == pytest.approx(estimator().forecast(U), **close)
    assert MODEL.simulate(0, table)[0] == pytest.approx(MODEL.simulate(0, U)[0], **close)


@pytest.mark.filterwarnings("ignore:.*fallen to about zero")
def test_tune_takes_a_table():
    start = {"Q": [1, 0], "R": 1, "x0": 0, "P0": 1}
    with pytest.warns(RuntimeWarning):  # of a log too short to tell the noise
        by_name, by_place = (
            fm.tune(MODEL, pl.from_pandas(FRAME), **start),
            fm.tune(MODEL, Y, U, **start),
        )
    assert_array_equal(by_name.R, by_place.R)


@pytest.mark.parametrize("kind", TABLES)
def test_a_partial_match_is_refused(kind):
    table = TABLES[kind](FRAME[["Level (m)", "heat"]].rename(columns={"heat": "warmth"}))
    with pytest.raises(ValueError, match=r"Y has no column for \['heat'\]"):
        estimator().run(table, U)


@pytest.mark.parametrize(
    "kind", ["polars", "arrow", "data array", "pivot", "transposed data array"]
)
def test_labels_that_match_nothing_go_by_position(kind):
    table = TABLES[kind](pd.DataFrame(Y, columns=["b", "a"]))
    assert_array_equal(estimator().run(table, U).x, estimator().run(Y, U).x)


def test_counting_from_one_is_no_partial_match():
    model, table = fm.Model.linear(*SYSTEM), pl.DataFrame({"y1": Y[:, 0], "y2": Y[:, 1]})
    x = estimator(model, x0=pd.Series({"x1": 3, "x2": 4})).run(table, U).x
    assert_array_equal(x, estimator(model, x0=[3, 4]).run(Y, U).x)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"heat": [1, 2], "level": [1]}, "shapes"),
        ({"heat": 1, "level": 2}, "one value per sample"),
        ({"heat": pd.Series([1, 2]), "level": pd.Series([1, 2], [1, 0])}, "different indexes"),
        ({"a": [1, 2], "b": [1, 2]}, "no column for"),
        (pl.DataFrame({"heat": ["1", "2"], "level": [1, 2]}), "column 'heat' holds str"),
        (pd.concat({"mean": FRAME, "std": FRAME}, axis=1)[:2], "several columns for 'heat'"),
    ],
)
def test_a_bad_table_is_explained(table, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator().run(table, U[:2])


def test_one_column_does_not_serve_two_channels():
    model = fm.Model.linear(1, 1, 1, outputs=["V"], inputs=["v"])
    with pytest.raises(ValueError, match="for both 'V' and 'v'"):
        estimator(model).run(pd.DataFrame({"v": [1.0]}))
    x = estimator(model).run(pd.DataFrame({"v (m/s)": U[:, 0], "V (m3)": Y[:, 0]})).x
    assert_array_equal(x, estimator(model).run(Y[:, 0], U[:, 0]).x)


@pytest.mark.parametrize(("name", "time"), [("T", "t"), ("T", "t (s)"), ("Ts", "t_s")])
def test_time_is_not_temperature(name, time, tmp_path):
    model = fm.Model.continuous(
        lambda x, u, p: 0 * x, lambda x, u, p: x, states=1, outputs=[name], dt=1
    )
    log, path = pd.DataFrame({time: [0.0, 1, 3], f"{name} (K)": 300.0}), tmp_path / "log.csv"
    log.to_csv(path, index=False)
    assert_array_equal(np.c_[fm.read_log(path, model)[::2]], [[300, 0], [300, 1], [300, 3]])
    assert_array_equal(estimator(model, x0=300).run(log).x, 300)
    with pytest.raises(ValueError, match="no column"):
        estimator(model).run(log.assign(other=1).iloc[:, [0, 2]].assign(more=2))


ROWS = {
    "series": pd.Series,
    "dict": dict,
    "named tuple": lambda row: collections.namedtuple("Row", row)(**row),
    "record": lambda row: pd.DataFrame([row]).to_records(index=False)[0],
    "frame of one row": lambda row: pd.DataFrame([row]),
    "frame of one column": lambda row: pd.Series(row).to_frame(),
    "polars": lambda row: pl.DataFrame([row]),
    "arrow": lambda row: pa.Table.from_pylist([row]),
    "arrow scalar": pa.scalar,
    "data array": lambda row: data_array(pd.DataFrame([row]))[0],
    "dataset": lambda row: xr.Dataset(row),
    "two levels": lambda row: pd.Series({("value", name): row[name] for name in row}),
}


def results(**settings):
    history = estimator(**settings).run(Y, U)
    return np.c_[history.x, history.P.reshape(6, 4)]


@pytest.mark.parametrize("kind", ROWS)
def test_a_row_gives_what_its_values_give(kind):
    row = ROWS[kind]({"level": 2.0, "heat": 0.5})
    inputs = ROWS[kind]({"pump": 3.0, "fire": 4.0})
    by_name, by_place = estimator(), estimator()
    for _ in range(2):
        assert_array_equal(by_name.step(row, inputs).x, by_place.step([0.5, 2], [4, 3]).x)
    for name in ("x0", "P0", "Q", "R"):
        assert_array_equal(results(**{name: row}), results(**{name: [0.5, 2]}))
    for name in ("x_bounds", "w_bounds", "v_bounds"):
        assert_array_equal(results(**{name: (-9, row)}), results(**{name: (-9, [0.5, 2])}))


@pytest.mark.parametrize("kind", ROWS)
@pytest.mark.parametrize("name", ["x0", "P0", "Q", "R"])
def test_a_row_with_some_of_the_names_is_refused(kind, name):
    with pytest.raises(ValueError, match=rf"{name} has no entry for \['heat'\]"):
        estimator(**{name: ROWS[kind]({"level": 2.0, "warmth": 0.5})})


def test_a_row_without_any_of_the_names_goes_by_position():
    row = pd.Series({"b": 0.5, "a": 2.0})
    assert_array_equal(results(x0=row, R=row), results(x0=[0.5, 2], R=[0.5, 2]))


COVARIANCE = pd.DataFrame([[3, 0.5], [0.5, 1]], NAMES[::-1], NAMES[::-1])


@pytest.mark.parametrize("name", ["P0", "Q", "R"])
@pytest.mark.parametrize(
    "matrix",
    [
        COVARIANCE,
        COVARIANCE[::-1],
        COVARIANCE.reset_index(drop=True),
        COVARIANCE.assign(other=0).reindex([*NAMES, "other"], fill_value=0),
        COVARIANCE[::-1].to_dict(),
        pl.from_pandas(COVARIANCE),
        xr.DataArray(COVARIANCE[::-1], dims=["a", "b"]),
    ],
)
def test_a_labelled_matrix(name, matrix):
    assert_array_equal(results(**{name: matrix}), results(**{name: [[1, 0.5], [0.5, 3]]}))


@pytest.mark.parametrize(
    "bounds",
    [
        {"level": (None, 0.1), "heat": (0, None)},
        ({"heat": 0}, pd.Series({"level": 0.1})),
        pd.DataFrame({"min": [-np.inf, 0], "max": [0.1, np.inf]}, NAMES[::-1]),
        pd.DataFrame({"level": [-np.inf, 0.1], "heat": [0, np.inf]}),
    ],
)
def test_bounds_by_name_leave_the_rest_free(bounds):
    plain = [0, None], [None, 0.1]
    assert_array_equal(results(x_bounds=bounds), results(x_bounds=plain))
    later = estimator()
    later.set_bounds(x_bounds=bounds)
    assert later.run(Y, U).x == pytest.approx(results(x_bounds=plain)[:, :2])
    by_name, by_place = (fm.EKF(MODEL, Q=1, R=1, x0=0, P0=1, clip=c) for c in (bounds, plain))
    assert_array_equal(by_name.run(Y, U).x, by_place.run(Y, U).x)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"level": (0, 1), "haet": (0, 1)}, r"names \['haet'\]"),
        (({"haet": 0}, None), r"names \['haet'\]"),
        ({"level": 1}, "a pair"),
    ],
)
def test_no_bound_is_lost_to_a_wrong_label(bounds, message):
    with pytest.raises(ValueError, match=message):
        estimator(x_bounds=bounds)


def test_a_noise_has_the_name_of_the_one_state_that_it_drives():
    def driven(G):
        return fm.Model.linear(*SYSTEM, states=NAMES, G=G)

    Q, crossed = pd.Series({"level": 2.0, "heat": 0.5}), driven([[0, 1], [1, 0]])
    assert_array_equal(results(model=crossed, Q=Q[::-1]), results(model=crossed, Q=[2, 0.5]))
    with pytest.raises(ValueError, match="do not belong to one state each"):
        estimator(driven([[1, 1], [0, 1]]), Q=Q)


def test_no_table_library_is_imported():
    code = (
        "import sys, fastmhe as fm\n"
        "kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R={'y0': 1}, x0=0, P0=1)\n"
        "print(kf.run({'y0': [2.0], 'time': ['2025-01-01']}).x.round(9),"
        " {'pandas', 'polars', 'pyarrow', 'xarray'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[[1.]] set()\n"


def test_one_row_may_hold_outputs_and_inputs():
    stepped = estimator()
    x = [stepped.step(row).x for _, row in FRAME.iterrows()]
    assert_array_equal(x, estimator().run(Y, U).x)


def test_labels_in_update_simulate_and_a_mix_of_models():
    def outcomes(row):
        start = {"horizon": 2, "Q": 1, "R": 1, "x0": 0, "P0": 1}
        mix = fm.MultiModelMHE([MODEL] * 2, model_error=row, model_error_bounds=(-9, row), **start)
        simulated = MODEL.simulate(row, U, Q=row, R=row, rng=0)[1]
        return np.vstack([estimator().update(Y[0], U[0], R=row).x, simulated, mix.run(Y, U).x])

    assert_array_equal(outcomes(pd.Series({"level": 2.0, "heat": 0.5})), outcomes([0.5, 2]))
