import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmhe as fm
from fastmhe import _cli

ROOT = Path(__file__).parents[2]
EXAMPLE, DATA = ROOT / "examples" / "heater.py", ROOT.parent / "shared" / "data"
needs_logs = pytest.mark.skipif(not DATA.exists(), reason="the board's logs are not distributed")


@pytest.fixture(scope="module")
def heater():
    return runpy.run_path(str(EXAMPLE))


def load(path, **options):
    return np.loadtxt(path, delimiter=",", skiprows=1, **options)


def forecast_errors(printed):
    assert re.search(r"time per sample: [\d.]+ us", printed)
    return map(float, re.search(r"error: ([\d.]+) degC RMS \(([\d.]+)", printed).groups())


@needs_logs
def test_the_regular_log_matches_the_reference(heater, tmp_path, capsys):
    assert heater["main"]([str(DATA / "heater_1s.csv"), "-o", str(tmp_path / "out.csv")]) == 0
    reference = load(ROOT / "tests" / "reference" / "heater_1s.csv")
    assert_allclose(load(tmp_path / "out.csv"), reference, rtol=1e-4)
    learned, guessed = forecast_errors(capsys.readouterr().out)
    assert learned < guessed / 3


@needs_logs
def test_the_slower_log_runs_on_its_own_time_stamps(heater, tmp_path):
    log, out = DATA / "heater_3s.csv", tmp_path / "out.csv"
    rows = load(log)
    mhe = fm.MHE(heater["model"], **heater["settings"], estimate=heater["unknowns"])
    steps = np.diff(rows[:, 0], append=rows[-1, 0] + 3)
    expected = [mhe.step(row[3:], row[1:3], dt=dt).x for row, dt in zip(rows, steps, strict=True)]
    assert heater["main"]([str(log), "-o", str(out)]) == 0
    assert_allclose(load(out)[:, :4], expected, rtol=1e-9)
    assert _cli.main(["run", str(EXAMPLE), str(log), "-o", str(out)]) == 0
    assert_allclose(load(out, usecols=range(1, 5)), expected, rtol=1e-9)


def test_a_simulated_board_is_learned_and_its_log_is_never_overwritten(heater, tmp_path, capsys):
    truth = {"U": 5.0, "a1": 0.007, "a2": 0.004, "tau": 18.0}
    board = fm.Model.continuous(
        heater["rates"], lambda x, u, p: x[2:], states=4, inputs=2, params=truth, dt=1.0
    )
    U = np.repeat(np.random.default_rng(0).uniform(0, 100, (8, 2)), 50, axis=0)
    _, Y = board.simulate(21, U, R=0.01, rng=0)
    log, header = tmp_path / "log.csv", "Time,Heater 1,Heater 2,Temperature 1,Temperature 2"
    np.savetxt(log, np.column_stack([np.arange(400), U, Y])[::2], delimiter=",", header=header)
    assert heater["main"]([str(log)]) == 0
    learned, guessed = forecast_errors(capsys.readouterr().out)
    assert learned < 0.3 < guessed
    with pytest.raises(SystemExit):
        heater["main"]([str(log), "-o", str(log)])
    assert "overwrite the log" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        heater["main"]([str(log), "-o", str(tmp_path)])
    assert "regular file" in capsys.readouterr().err


def test_a_failed_write_keeps_the_old_estimates(heater, tmp_path, monkeypatch):
    def fill_the_disk(path, *_, **__):
        Path(path).write_text("H1,H")
        raise OSError("No space left on device")

    mhe = fm.MHE(heater["model"], **heater["settings"])
    history, out = mhe.run(np.full((3, 2), 21.0), np.zeros((3, 2))), tmp_path / "out.csv"
    out.write_text("old")
    monkeypatch.setattr(np, "savetxt", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        heater["save_estimates"](out, history)
    assert out.read_text() == "old" and list(tmp_path.iterdir()) == [out]
