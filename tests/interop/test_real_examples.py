"""examples/battery.py, imu.py and robot.py, and the figures that docs/real-logs.md gives them."""

import importlib
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import interpn, pchip_interpolate
from scipy.spatial.transform import Rotation

ROOT = Path(__file__).parents[2]
EXAMPLES, DATA = ROOT / "examples", ROOT.parent / "shared" / "data"
needs_logs = pytest.mark.skipif(not DATA.exists(), reason="the real logs are not distributed")


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


@pytest.fixture
def command(load, monkeypatch, capsys):
    def run(name, path):
        monkeypatch.setattr(sys, "argv", [name, str(path)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def pooled(example, estimator, seeds):
    """The errors of several simulated logs, and whether each was inside the 95% region."""
    scores = []
    for log in map(example.simulate, seeds):
        estimator.reset()
        scores.append(example.errors(estimator.run(log.Y, log.U), log))
    return np.concatenate(scores, axis=1)


def test_the_cells_voltage_is_scipys_and_keeps_the_grids_edge(load):
    battery = load("battery")
    tables = battery.simulate().setup
    model, grid = battery.cell(**tables), (tables["charge"], tables["temperature"])
    for point, edge in [((0.43, 21), (0.43, 21)), ((0.04, -8), (0.1, 0)), ((0.9, 45), (0.9, 30))]:
        ohms = [interpn(grid, table, edge)[0] for table in tables["resistance"]]
        at_rest = pchip_interpolate(np.linspace(0, 1, 21), tables["ocv"], point[0])
        voltage = model.simulate([point[0], 2, 3], [[5, point[1]]])[1]
        assert_allclose(voltage, at_rest - np.dot(ohms, [5, 2, 3]), rtol=1e-12)


def test_a_simulated_cells_charge_is_found_from_a_wrong_start(load):
    battery = load("battery")
    # A run's error hardly changes, so each log is about one draw.
    errors, inside = pooled(battery, battery.estimators(battery.simulate())[0], range(10))
    assert np.sqrt(np.mean(errors**2)) < 1 and inside.mean() > 0.8


def test_a_simulated_imu_gives_up_its_attitude_and_biases(load):
    imu = load("imu")
    log = imu.simulate()
    history = imu.estimators(log)[0].run(log.Y, log.U)
    errors, inside = imu.errors(history, log)
    assert history.ok.all() and np.sqrt(np.mean(errors**2)) < 1 and inside.mean() > 0.9
    deviations = np.sqrt(np.diag(history.P[-1])[4:])
    assert np.all(abs(history.x[-1, 4:] - [0.01, -0.005, 0.008]) < 3 * deviations)
    assert deviations.max() < 0.005


def test_the_attitudes_region_holds_95_percent_of_draws_from_it(load):
    imu, rng = load("imu"), np.random.default_rng(0)
    estimate = Rotation.from_rotvec([1, -2, 0.5])
    turns = rng.normal(size=(4000, 3)) * [0.002, 0.01, 0.03]
    truth = imu.scalar_first(estimate * Rotation.from_rotvec(turns))
    q = imu.scalar_first(estimate)
    history = SimpleNamespace(x=np.tile(q, (4000, 1)), P=np.tile(np.cov(truth.T), (4000, 1, 1)))
    either_sign = truth * rng.choice([-1, 1], (4000, 1))
    errors, inside = imu.errors(history, SimpleNamespace(truth=either_sign))
    assert_allclose(errors, np.degrees(np.linalg.norm(turns, axis=1)), rtol=1e-9)
    assert abs(inside.mean() - 0.95) < 0.01


def battery_file(battery, folder, **changes):
    log = battery.simulate()
    np.savez(folder / "battery_tables.npz", **log.setup)
    columns = {"current": log.U[:, 0], "temperature": log.U[:, 1], "voltage": log.Y[:, 0]}
    columns = present(columns | {"true_charge": log.truth} | changes)
    rows, header = np.column_stack([*columns.values()]), ",".join(columns)
    np.savetxt(folder / "log.csv", rows, delimiter=",", header=header, comments="")
    return folder / "log.csv"


def imu_file(imu, folder, **changes):
    log = imu.simulate()
    arrays = {**log.setup, "accel": log.Y[:, :3], "magnet": log.Y[:, 3:], "true_q": log.truth}
    np.savez(folder / "log.npz", **present(arrays | changes))
    return folder / "log.npz"


def robot_file(robot, folder, **changes):
    log = robot.simulate()
    np.savez(
        folder / "log.npz",
        **present(log.setup | {"Y": log.Y, "U": log.U, "X": log.truth} | changes),
    )
    return folder / "log.npz"


def present(arrays):
    return {name: array for name, array in arrays.items() if array is not None}


FILES = {"battery": battery_file, "imu": imu_file, "robot": robot_file}
START_ONLY = np.vstack([[0, -1.5, 0], np.full((1199, 3), np.nan)])


@pytest.mark.parametrize("name", FILES)
def test_a_file_reads_as_the_log_that_was_written(name, load, tmp_path):
    example = load(name)
    read, written = example.read(FILES[name](example, tmp_path)), example.simulate()
    for part in ("Y", "U", "truth"):
        assert_array_equal(getattr(read, part), getattr(written, part))


@pytest.mark.parametrize(
    "name, changes",
    [("battery", {"true_charge": None}), ("imu", {"true_q": None}), ("robot", {"X": START_ONLY})],
)
def test_a_log_without_truth_gives_estimates_and_no_score(name, changes, load, command, tmp_path):
    printed = command(name, FILES[name](load(name), tmp_path, **changes))
    assert printed.count("holds no truth") == 3 and "nan" not in printed


@pytest.mark.parametrize(
    "name, changes, message",
    [
        ("battery", {"voltage": None}, "no column for.*voltage"),
        ("battery", {"time": np.arange(1800) / 10}, "one row per second"),
        ("imu", {"magnet": None}, "lacks the arrays magnet"),
        ("imu", {"accel": np.zeros((3, 2300))}, r"accel has the shape \(3, 2300\).*\(2300, 3\)"),
        ("imu", {"gyro": np.array(["text"])}, "does not hold readable numbers"),
        ("imu", {"magnet": np.zeros((2300, 3))}, "no field"),
        (
            "imu",
            dict.fromkeys(["gyro", "accel", "magnet"], np.ones((9, 3))) | {"true_q": None},
            "9 rows",
        ),
        ("robot", {"landmarks": np.ones((5, 2))}, "two columns for each of 5"),
        ("robot", {"X": START_ONLY[::-1]}, "starting pose"),
    ],
)
def test_a_wrong_file_is_refused_by_name(name, changes, message, load, command, tmp_path):
    with pytest.raises(SystemExit, match=message):
        command(name, FILES[name](load(name), tmp_path, **changes))


def test_a_missing_file_and_another_format_are_refused(load, command, tmp_path):
    log = battery_file(load("battery"), tmp_path)
    with pytest.raises(SystemExit, match="is not a .npz file"):
        command("robot", log)
    (tmp_path / "battery_tables.npz").unlink()
    with pytest.raises(SystemExit, match="battery_tables.npz"):
        command("battery", log)


@needs_logs
@pytest.mark.parametrize(
    "name, file, row, methods",
    [
        ("battery", "battery_us06_25C.csv", "US06, 25 °C", ["MHE", "EKF", "smooth"]),
        ("imu", "imu.npz", "Trial 07", ["EKF"]),  # the others would take ten seconds
        ("robot", "robot3.npz", "Robot 3", ["MHE", "EKF"]),
    ],
)
def test_the_page_gives_what_a_real_log_does(name, file, row, methods, load):
    example, shared = load(name), load("_logs")
    log = example.read(DATA / file)
    page = (ROOT / "docs" / "real-logs.md").read_text("utf-8")
    cells = re.findall(r"([\d.]+) \((\d+)%\)", re.search(rf"^\| {row} \|.*", page, re.M)[0])
    runs = shared.methods(*example.estimators(log))
    for (method, run), (error, share) in zip(runs.items(), cells, strict=False):
        if method in methods:
            history = run(log.Y, log.U)
            score = shared.rms_and_share(*example.errors(history, log))
            assert history.ok.all() and len(cells) >= len(runs)
            assert score == (
                pytest.approx(float(error), abs=0.006),
                pytest.approx(int(share), abs=0.6),
            )
