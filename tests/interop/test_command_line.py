import csv
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastmhe as fm
from fastmhe._cli import main
from fastmhe._cli.demo import DEMOS
from fastmhe._solver import qp

ESTIMATOR = """
import fastmhe as fm
print("building")
model = fm.Model.continuous(
    lambda x, u, p: u - x, lambda x, u, p: x, states=["level"], inputs=["pump"], outputs=["gauge"],
    dt=1.0,
)
mhe = fm.MHE(model, horizon=3, Q=0.1, R=0.2, x0=0, P0=1)
"""
LOG = "time,pump,gauge\n0,1,0.1\n0.5,1,\n2,0,0.9\n3,0,0.3\n"
Y, U, T = [0.1, np.nan, 0.9, 0.3], [1, 1, 0, 0], [0, 0.5, 2, 3]
RUN = ["run", "estimator.py", "log.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("estimator.py").write_text(ESTIMATOR)
    Path("log.csv").write_text(LOG)


def table(text):
    header, *rows = csv.reader(text.splitlines())
    return dict(zip(header, zip(*rows, strict=True), strict=True))


@pytest.mark.parametrize("name", DEMOS)
def test_each_demo_is_won_by_its_last_estimator(name, capsys):
    assert main(["demo"] if name == "reactor" else ["demo", name]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.endswith(" us")]
    errors = [float(row[-5]) for row in rows]
    assert errors[-1] < min(errors[:-1]) / 2
    assert rows[-1][-3] == "0"


def test_info_names_the_kernels_and_the_cache(capsys):
    assert main(["info"]) == 0
    facts = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert (facts["fastmhe"], facts["numpy"]) == (fm.__version__, np.__version__)
    assert facts["kernels"].split()[0] == qp.KERNEL_SET
    assert "solver-" in facts["cache"]


def test_the_demo_and_a_run_import_no_optional_or_slow_library():
    code = (
        f"import sys; from fastmhe._cli import main; main(['demo']); main({RUN}); "
        "print({'numba', 'scipy', 'pandas', 'matplotlib', 'control'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.splitlines()[-1] == "set()", result.stderr


@pytest.mark.parametrize("verb", ["run", "smooth"])
def test_run_prints_what_python_returns(verb, capsys):
    assert main(RUN + ["--smooth"] * (verb == "smooth")) == 0
    written = table(capsys.readouterr().out)
    expected = getattr(runpy.run_path("estimator.py")["mhe"], verb)(Y, U, t=T)
    assert_array_equal(np.array(written["time"], float), T)
    assert_array_equal(np.array(written["level"], float), expected.x[:, 0])
    assert_array_equal(np.array(written["level_std"], float), np.sqrt(expected.P[:, 0, 0]))
    assert set(written["status"]) == {"CONVERGED"}


def test_run_writes_a_table_a_figure_and_a_report(capsys):
    Path("log.csv").write_text("Zeit;a;b\n01.03.2024 10:00:00;1;0,5\n01.03.2024 10:00:02;1;0,7\n")
    options = "-o out.csv --plot out.png --report --outputs b --inputs a --time Zeit"
    assert main(RUN + options.split()) == 0
    assert table(Path("out.csv").read_text())["Zeit"][1] == "01.03.2024 10:00:02"
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr()
    assert not printed.out
    assert "timed by column 'Zeit'" in printed.err and "too few to judge" in printed.err


@pytest.mark.parametrize("name", ["=1+1", "-x", "@a", "+b", "1e3"])
def test_names_stay_text_in_a_spreadsheet(name):
    Path("estimator.py").write_text(ESTIMATOR.replace("level", name + "µ"), "utf-8")
    assert main([*RUN, "-o", "out.csv"]) == 0
    assert Path("out.csv").read_text("utf-8").startswith(f"\ufefftime,'{name}µ,'{name}µ_std,")


def test_failed_samples_are_written_and_give_exit_code_1(capsys):
    bounds = "x_bounds=(0, 1), v_bounds=(-1, 1), P0="
    Path("estimator.py").write_text(ESTIMATOR.replace("P0=", bounds))
    Path("log.csv").write_text(LOG.replace("0.9", "1e9"))
    assert main([*RUN, "-o", "out.csv"]) == 1
    assert table(Path("out.csv").read_text())["ok"] == ("True", "True", "False", "True")
    assert "warning: 1 of 4 samples failed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o log.csv", "overwrite the log"),
        ("-o link.csv", "overwrite the log"),
        ("--plot estimator.py", "overwrite the estimator's file"),
        ("-o out.png --plot ./out.png", "overwrite the estimates"),
        ("-o .", "not a regular file"),
        ("-o absent/out.csv", "not a writable folder"),
        ("-o out.csv --plot out.doc", "cannot be saved as '.doc'"),
        ("-o out.csv --outputs depth", "no column for ['depth']"),
    ],
)
def test_a_refusal_leaves_every_file_as_it_was(options, message, capsys):
    Path("link.csv").symlink_to("log.csv")
    Path("out.csv").write_text("earlier results")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(RUN + options.split()) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = 1", "defines no estimator"),
        (ESTIMATOR + "ekf = fm.EKF(model, Q=1, R=1, x0=0, P0=1)", "defines ['mhe', 'ekf']"),
        (ESTIMATOR.replace("R=0.2", "R=-1"), '"estimator.py", line 8'),
        ("def (", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit"),
    ],
)
def test_a_bad_estimator_file_is_explained_without_our_own_frames(code, message, capsys):
    Path("estimator.py").write_text(code)
    assert main(RUN) == 2
    printed = capsys.readouterr().err
    assert message in printed
    assert printed.count("File ") <= 1


@pytest.mark.parametrize("absent", RUN[1:])
def test_an_absent_file_is_named(absent, capsys):
    Path(absent).unlink()
    assert main(RUN) == 2
    assert f"error: {absent}" in capsys.readouterr().err


def test_ctrl_c_gives_exit_code_130():
    Path("estimator.py").write_text("raise KeyboardInterrupt")
    assert main(RUN) == 130


def test_a_missing_extra_is_named_before_any_work(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main([*RUN, "--plot", "out.png"]) == 2
    printed = capsys.readouterr().err
    assert "fastmhe[plot]" in printed and "building" not in printed


def test_several_logs_follow_each_other_and_inputs_are_held_across_them(capsys):
    Path("log.csv").write_text("time,pump,gauge\n2025-03-13 23:59:59,1,0.1\n")
    rows = ["2025-03-13 23:59:59.5,,", "2025-03-14 00:00:01,0,0.9", "2025-03-14 00:00:02,,0.3"]
    Path("more.csv").write_text("\n".join(["time,pump,gauge", *rows, ""]))
    assert main([*RUN, "more.csv", "--hold-inputs"]) == 0
    written = table(capsys.readouterr().out)
    expected = runpy.run_path("estimator.py")["mhe"].run(Y, U, t=T)
    assert_array_equal(np.array(written["level"], float), expected.x[:, 0])
    assert written["time"][-1] == "2025-03-14 00:00:02"
    assert main([*RUN, "more.csv", "log.csv", "--hold-inputs"]) == 2
    assert "Give the logs in order" in capsys.readouterr().err
    assert main([*RUN, "more.csv", "-o", "more.csv"]) == 2
    assert "overwrite the log" in capsys.readouterr().err


def test_a_pipe_gets_utf_8_whatever_the_code_page(tmp_path):
    (tmp_path / "log.csv").write_text("y\n1\n")
    (tmp_path / "plant.py").write_text(
        "import fastmhe as fm\nmodel = fm.Model.linear(1, None, 1, states=['θ'])\n"
        "kf = fm.KalmanFilter(model, Q=1, R=1, x0=0, P0=1)",
        "utf-8",
    )
    command = [sys.executable, "-m", "fastmhe", "run", tmp_path / "plant.py", tmp_path / "log.csv"]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert printed.startswith("θ,θ_std,".encode())
