"""Exported C against Python. .ci/export runs these under other compilers and flags."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import saved_cases as saved
from export_cases import CASES
from numpy.testing import assert_allclose

import fastmhe as fm
from fastmhe._cli import main

COMPILER = shlex.split(os.environ.get("EXPORT_CC", "cc -O0"))
STRICT = ["-std=c99", "-pedantic-errors", "-Wall", "-Wextra", "-Werror"]
# What an estimator does not use is left out.
ONLY_IN = {
    "homotopy_problem__": ["homotopy"],
    "multi_model_model_step__": ["multi_model"],
    "gate__": ["kalman", "ramped_ekf", "mean"],
    "truncation__": ["mean"],
    "restarts__try_restarts": ["restarts"],
    "radau": ["stiff_dae"],
}
pytestmark = [
    pytest.mark.skipif(not shutil.which(COMPILER[0]), reason="needs a C compiler"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, timeout=300)
    assert done.returncode == 0 and not done.stderr, (done.stdout + done.stderr).decode()[:3000]
    return done.stdout


def self_test(folder, *flags):
    sources = [*Path(folder).glob("*.c"), Path(folder, "test/self_test.c")]
    run(*COMPILER, *STRICT, *flags, *sources, "-lm", "-o", "self_test")
    return subprocess.run(["./self_test"], capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize("name", CASES)
def test_the_c_replays_what_python_gives(name):
    estimator, log = CASES[name]()
    fm.export_c(estimator, "out", log=log)
    # Half of the cases for each set of kernels.
    done = self_test("out", *["-DESTIMATOR_PLAIN_C"] * (list(CASES).index(name) % 2))
    assert done.returncode == 0 and not done.stderr, done.stdout + done.stderr
    source = Path("out/estimator.c").read_text()
    assert {part for part in ONLY_IN if part in source} == {
        p for p in ONLY_IN if name in ONLY_IN[p]
    }
    if name in ("reactor", "tables"):  # one is smooth everywhere, and the other has kinks
        assert ("cut_at_breaks" in source) == (name == "tables")
    # The answers in the self-test are those of the estimator itself.
    numbers = re.search(r"replay\[\] = {(.*?)}", Path("out/test/self_test.c").read_text(), re.S)
    history, model = estimator.run(log.Y, log.U, t=log.t), estimator.model
    rows = np.array(numbers[1].split(","), float).reshape(len(history), -1)[
        :, model.ny + model.nu :
    ]
    assert rows[:, 1].tolist() == list(history.status)
    deviations = np.sqrt(np.einsum("kii->ki", history.P).clip(0))
    assert np.all(abs(rows[:, 2 : 2 + model.nx] - history.x) <= 1e-3 * deviations + 1e-12)


def test_the_self_test_notices_another_model():
    fm.export_c(saved.CASES["ekf"](), "out")
    assert self_test("out").returncode == 0
    source = Path("out/estimator.c")
    text = source.read_text()
    source.write_text(text.replace("= sin(", "= 1.01 * sin("))
    done = self_test("out")
    assert done.returncode == 1 and "FAILED" in done.stdout
    fm.export_c(saved.CASES["ekf"](), "out")
    assert source.read_text() == text


class Exported:
    """The C library through ctypes, with one state."""

    def __init__(self, estimator):
        fm.export_c(estimator, "out", name="plant")
        flags = [flag for flag in COMPILER if "sanitize" not in flag]
        run(*flags, "-shared", "-fPIC", "out/plant.c", "-lm", "-o", "plant.so")
        self.library, self.model = ctypes.CDLL(str(Path("plant.so").resolve())), estimator.model
        size = re.search(r"takes ([\d,]+) bytes", Path("out/README.md").read_text())[1]
        self.state = np.full(int(size.replace(",", "")) // 8, np.nan)
        self.codes = dict(re.findall(r"PLANT_(\w+) \(?(-?\d+)", Path("out/plant.h").read_text()))
        self("init")

    def __call__(self, name, *arguments, result=ctypes.c_int):
        def converted(value):
            if isinstance(value, np.ndarray):
                return value.ctypes
            return ctypes.c_double(value) if isinstance(value, float) else value

        function = self.library[f"plant_{name}"]
        function.restype = result
        return function(*map(converted, (self.state, *arguments)))

    def update(self, y, u):
        x, P = np.empty(self.model.nx), np.empty((self.model.nx,) * 2)
        status = self("update", y, u, x)
        self("covariance", P)
        return status, x, P

    def refuses(self, code, *call):
        return self(*call) == int(self.codes[code])


def two_constants():
    return fm.Model.continuous(
        lambda x, u, p: [x[1], p["gain"][1] * u[0] - p["k"] * np.sin(x[0])], lambda x, u, p: x,
        states=2, inputs=1, params={"gain": [0, 1], "k": 1.0}, dt=0.2,
    )  # fmt: skip


def test_every_call_does_what_its_namesake_in_python_does():
    bounds = {"x_bounds": ([-2, None], [2, None]), "w_bounds": (-1, 1), "v_bounds": (-5, 5)}
    mhe = saved.mhe(two_constants(), estimate={"k": fm.Parameter(0.1)}, restarts=2, **bounds)
    mhe.set_params(gain=[0, 1.2])
    mhe.run(saved.Y[:3], saved.U[:3])
    c = Exported(mhe)
    assert c("init_at", np.array([0.7, 0.1])) == 0
    mhe.reset(x0=[0.7, 0.1])
    p, deviation = np.empty(3), np.empty(3)
    for k, (y, u) in enumerate(zip(saved.Y, saved.U, strict=True)):
        if k == 5:
            mhe.set_params(gain=[0, 0.5])
            assert c("set_parameter", int(c.codes["P_GAIN"]) + 1, 0.5) == 0
        if k == 12:
            mhe.set_bounds(
                x_bounds=([-0.6, None], None),
                w_bounds=([-1, -0.01], [1, 0.02]),
                v_bounds=([-5, -0.2], 5),
            )
            assert c("set_x_bounds", 0, -0.6, np.inf) == c("set_w_bounds", 1, -0.01, 0.02) == 0
            assert c("set_v_bounds", 1, -0.2, 5.0) == 0
        if k == 20:
            old, c.state = c.state, c.state.copy()
            old[:] = np.nan
        u = None if k % 5 == 4 else u
        expected, (status, x, P) = mhe.update(y, u), c.update(y, u)
        c("parameters", p, deviation)
        assert status == expected.status
        assert_allclose(x, expected.x, atol=1e-7)
        assert_allclose(P, expected.P, atol=1e-7)
        assert_allclose(p, [0, 1.2 if k < 5 else 0.5, expected.params["k"]], atol=1e-7)
        assert_allclose(deviation**2, [0, 0, expected.param_variances["k"]], atol=1e-7)
        mhe.predict(u, dt=0.1 * (k % 4))
        assert c("predict_dt", u, 0.1 * (k % 4)) == 0
    assert c.refuses("NO_ROOM", "set_x_bounds", 1, 0.0, 1.0)
    assert c.refuses("BAD_INDEX", "set_parameter", int(c.codes["P_K"]), 1.0)


def test_bad_calls_are_refused_and_change_nothing():
    ekf = fm.EKF(two_constants(), clip=(-0.9, 0.9), **saved.TUNING)
    c, y, u, x = Exported(ekf), saved.Y[0], saved.U[1], np.empty(2)
    assert c.refuses("NO_INPUT", "predict", None)
    assert c.refuses("BAD_Y", "update", np.array([np.inf, 0]), u, x)
    assert c.refuses("BAD_U", "update", y, np.array([np.nan]), x)
    assert all(c.refuses("BAD_DT", "predict_dt", u, dt) for dt in (-1.0, np.nan, np.inf))
    assert all(c.refuses("BAD_INDEX", "set_parameter", index, 1.0) for index in (-1, 3))
    assert c.refuses("BAD_VALUE", "set_parameter", 0, np.nan)
    assert c.refuses("BAD_VALUE", "set_x_bounds", 0, 1.0, 0.0)
    assert c.refuses("BAD_VALUE", "init_at", np.array([np.nan, 0]))
    assert_allclose(c.update(y, u)[1], ekf.update(y, u).x, atol=1e-12)
    assert c("notice", result=ctypes.c_char_p) is None
    assert c("set_x_bounds", 0, 0.0, 0.25) == 0
    assert c.update(y, u)[1][0] == 0.25
    assert b"replaced" in c("notice", result=ctypes.c_char_p)
    assert c("notice", result=ctypes.c_char_p) is None
    c.library.plant_status_text.restype = ctypes.c_char_p
    assert all(c.library.plant_status_text(s).decode() == s.message for s in fm.Status)


NAMES = ["θ */ int", 'a"b\\', "a b", "A_B", "??/\nx /*", "%s $name", "状態"]
PROGRAM = """
#include <cstdio>
#include "one/one.h"
#include "two/int.h"
static one_state first;
static int_state second;
int main() {
    double y[ONE_NY] = {1}, x[ONE_NX], level;
    one_init(&first), int_init(&second);
    int status = one_update(&first, y, nullptr, x) + int_update(&second, y, nullptr, &level);
    std::printf("%d %g %g %zu", status, x[ONE_X_INT], level, sizeof first);
    for (int i = 0; one_state_name(i); i++) std::printf("%c%s", 0, one_state_name(i));
}
"""


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_two_estimators_with_any_names_link_into_a_program_in_cpp():
    odd = fm.Model.discrete(lambda x, u, p: x, lambda x, u, p: x[0], states=NAMES)
    fm.export_c(fm.MHE(odd, horizon=2, Q=1, R=1, x0=0, P0=1), "one", name="one")
    plain = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=3)
    fm.export_c(plain, "two", name="int")
    Path("main.cpp").write_text(PROGRAM)
    run("cc", *STRICT, "-c", "one/one.c", "two/int.c")
    run("c++", "-Wall", "-Wextra", "-pedantic-errors", "main.cpp", "one.o", "int.o", "-o", "main")
    numbers, *names = run("./main").decode().split("\0")
    assert names == NAMES and numbers.startswith("0 0.5 0.75 ")
    assert f"takes {int(numbers.split()[-1]):,} bytes" in Path("one/README.md").read_text()
    symbols = run("nm", "one.o").decode()
    assert not re.search(r" [bBdDC] |alloc|free|pthread|printf", symbols)


def test_what_cannot_be_exported_is_refused_by_name():
    kalman = saved.CASES["kalman"]()
    for estimator, options, error, words in [
        (saved.CASES["callbacks"](), {}, ValueError, "trace=False"),
        (saved.CASES["full_information"](), {}, ValueError, "horizon=None"),
        (kalman.model, {}, TypeError, "not Model"),
        (kalman, {"name": "my plant"}, ValueError, "'my plant'"),
        (kalman, {"name": "../up"}, ValueError, "letter"),
        (kalman, {"name": "math"}, ValueError, "math.h"),
        (kalman, {"log": saved.Y}, TypeError, "Log"),
        (kalman, {"log": fm.Log(saved.Y)}, ValueError, "U is missing"),
    ]:
        with pytest.raises(error, match=words):
            fm.export_c(estimator, "out", **options)
    assert not Path("out").exists()


@pytest.mark.parametrize("notes", ["My notes", "Our estimator, exported by fastmhe, goes here"])
def test_a_users_own_file_is_never_replaced(notes):
    Path("README.md").write_text(notes)
    with pytest.raises(FileExistsError, match="README.md"):
        fm.export_c(saved.CASES["kalman"](), ".")
    assert os.listdir() == ["README.md"] and Path("README.md").read_text() == notes


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs CMake")
def test_cmake_builds_the_library_and_runs_its_self_test():
    fm.export_c(saved.CASES["kalman"](), "out")
    run("cmake", "-S", "out", "-B", "built", "-DCMAKE_BUILD_TYPE=Debug")
    run("cmake", "--build", "built")
    assert b"100% tests passed" in run("ctest", "--test-dir", "built")


def test_the_command_line_exports_with_a_log_of_the_users(capsys, monkeypatch):
    Path("plant.py").write_text(
        "import fastmhe as fm\n"
        "kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)"
    )
    Path("log.csv").write_text("gauge\n1\n2\nNaN\n")
    assert main(["export", "plant.py", "out", "--name", "level", "--log", "log.csv"]) == 0
    assert "Passed: 3 samples" in self_test("out").stdout
    monkeypatch.setenv("CC", "no-such-compiler")
    assert main(["export", "plant.py", "level.fmu"]) == 0 and Path("level.fmu").exists()
    assert main(["export", "plant.py", "level.fmu", "--name", "level"]) == 2
    assert main(["export", "plant.py", "plant.py"]) == 2
    assert "plant.py" in capsys.readouterr().err.splitlines()[-1]
