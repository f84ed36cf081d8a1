"""Threads, processes and the cache of compiled code."""

import errno
import importlib
import multiprocessing
import os
import py_compile
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from common import estimator

import fastmhe as fm
from fastmhe._codegen import cache
from fastmhe._problems import PROBLEMS
from fastmhe._solver import loader

_, Y, U = PROBLEMS["cart"].simulate(0, 50)


def test_a_second_thread_gets_an_error_while_the_first_is_inside():
    inside, leave = threading.Event(), threading.Event()

    def h(x, u, p):
        if threading.current_thread() is not threading.main_thread():
            inside.set()
            leave.wait(60)
        return x

    mhe = fm.MHE(
        fm.Model.discrete(lambda x, u, p: x, h, states=1, trace=False),
        horizon=2,
        Q=1,
        R=1,
        x0=0,
        P0=1,
    )
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(mhe.step, 1.0)
        assert inside.wait(60)
        try:
            for call in (
                lambda: mhe.step(2.0),
                mhe.predict,
                mhe.reset,
                lambda: mhe.run([1.0]),
                mhe.__reduce__,
            ):
                with pytest.raises(RuntimeError, match="already in use"):
                    call()
        finally:
            leave.set()
    assert first.result().x == pytest.approx(0.5)


def test_threads_that_race_on_one_estimator_never_corrupt_it():
    shared, alone = estimator("cart"), estimator("cart")

    def hammer():
        done = 0
        while done < 300:
            try:
                done += shared.step(Y[0], U[0]).ok
            except RuntimeError:
                continue

    with ThreadPoolExecutor(3) as pool:
        for future in [pool.submit(hammer) for _ in range(3)]:
            future.result()
    alone.run(np.tile(Y[0], (900, 1)), np.tile(U[0], (900, 1)))
    assert np.array_equal(shared.step(Y[1], U[1]).x, alone.step(Y[1], U[1]).x)


def inherited_and_new(mhe):
    return mhe.run(Y, U).x, estimator("one_sided").step(1.0).x


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
)
def test_other_processes(method):
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        theirs = pool.submit(inherited_and_new, estimator("cart")).result(120)
    for there, here in zip(theirs, inherited_and_new(estimator("cart")), strict=True):
        assert np.array_equal(there, here)


def test_stepping_keeps_no_memory():
    mhe = estimator("cart")
    mhe.run(Y, U)
    tracemalloc.start()
    for _ in range(100):
        for y, u in zip(Y, U, strict=True):
            estimate = mhe.step(y, u)
            assert estimate.trajectory.size + estimate.P.size + estimate.x.size == 104
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 10_000


def test_a_first_estimate_imports_neither_numba_nor_scipy():
    loader.library()
    script = (
        "import sys, fastmhe as fm\n"
        "model = fm.Model.discrete(lambda x, u, p: x**2, lambda x, u, p: x, states=1)\n"
        "assert fm.MHE(model, horizon=2, Q=1, R=1, x0=0, P0=1).step(1.0).ok\n"
        "print(sorted({'numba', 'scipy', 'pandas', 'matplotlib'} & set(sys.modules)))"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    result = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert (result.stdout, result.stderr) == ("[]\n", "")


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """A private cache, and a compiler that only counts."""
    calls = []
    monkeypatch.setenv("FASTMHE_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(
        cache, "compile_package", lambda entry: calls.append(entry) or b"code" * 50_000
    )
    return calls


def load():
    assert cache.object_code("entry", loader.cache_file()) == b"code" * 50_000


@pytest.mark.parametrize(
    "damage", [lambda c: c[:-1], lambda c: b"", lambda c: c[:99] + b"!" + c[100:]]
)
def test_a_damaged_cache_costs_one_compilation(compilations, damage):
    load()
    load()
    assert len(compilations) == 1
    loader.cache_file().write_bytes(damage(loader.cache_file().read_bytes()))
    load()
    load()
    assert len(compilations) == 2


def test_code_for_another_cpu_or_other_sources_is_not_used(compilations, monkeypatch, tmp_path):
    load()
    ours = loader.cache_file()
    monkeypatch.setattr(cache, "host_cpu", lambda: ("other", ""))
    loader.cache_file().write_bytes(ours.read_bytes())
    load()
    assert len(compilations) == 2
    source = tmp_path / "method.py"
    source.write_text("a = 1")
    before = cache.cache_file([source])
    source.write_text("a = 2")
    assert cache.cache_file([source]) != before


def test_an_unwritable_cache_says_so_and_goes_on(compilations, tmp_path, capsys):
    (tmp_path / "cache").write_text("a file where the folder should be")
    load()
    assert "FASTMHE_CACHE_DIR" in capsys.readouterr().err


def test_writers_that_race_leave_a_whole_file(compilations):
    def write_and_read(_):
        cache.write(loader.cache_file(), b"code" * 50_000)
        load()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write_and_read, range(40)))
    assert not compilations
    assert list(cache.cache_directory().iterdir()) == [loader.cache_file()]


def test_the_compilation_says_that_it_is_happening(monkeypatch, capsys):
    def compiler(command, **_):
        assert "compiling" in capsys.readouterr().err
        with open(command[-1], "wb") as file:
            file.write(b"code")

    monkeypatch.setattr(subprocess, "run", compiler)
    assert cache.compile_package("entry") == b"code"


def test_without_a_home_folder_nothing_is_written(compilations, monkeypatch, tmp_path, capsys):
    monkeypatch.delenv("FASTMHE_CACHE_DIR")
    monkeypatch.delenv("LOCALAPPDATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    monkeypatch.setattr(os.path, "expanduser", str)  # as it does when it finds no home
    monkeypatch.chdir(tmp_path)
    load()
    assert "FASTMHE_CACHE_DIR" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_full_disk_leaves_no_file_and_needs_no_standard_error(compilations, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr(sys, "stderr", SimpleNamespace(write=full))
    load()
    assert not list(cache.cache_directory().iterdir())


@pytest.mark.parametrize(
    "changes",
    [
        {"sys.executable": None},
        {"sys.executable": ""},
        {"sys.executable": "/opt/python_viewer"},
        {"sys.frozen": True},
        {"tempfile.tempdir": os.devnull},
    ],
    ids=str,
)
def test_where_no_python_can_be_started_this_one_compiles(changes, monkeypatch):
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: pytest.fail("A process was started."))
    monkeypatch.setitem(sys.modules, "fastmhe._codegen.build", SimpleNamespace(build=str.encode))
    for name, value in changes.items():
        monkeypatch.setattr(name, value, raising=False)
    assert cache.compile_package("entry") == b"entry"


def test_without_sources_the_bytecode_tells_versions_apart(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (folder := tmp_path / "frozen_solver").mkdir()

    def key(code):
        for name in ("__init__", "method"):
            (source := folder / f"{name}.py").write_text(code)
            py_compile.compile(source, folder / f"{name}.pyc")
            source.unlink()
        importlib.invalidate_caches()
        return cache.cache_file(cache.sources("frozen_solver"))

    assert key("a = 1") == key("a = 1") != key("a = 2")
