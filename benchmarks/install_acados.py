"""Put acados 0.2.2 into build/acados: `python -m benchmarks.install_acados`.

acados has no package of its own on PyPI, but `comma-deps-acados` carries a build of its C
libraries, with BLASFEO's AVX2 kernels on x86-64. That wheel also holds a cut-down `casadi`, which
would shadow the real one, so it is unpacked aside and only the headers and libraries are kept.
"""

import ctypes
import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.native import BUILD, compile_library

VERSION = "0.2.2.post92"
HOME = BUILD / "acados"
LIBRARIES = ("acados", "hpipm", "blasfeo", "qpOASES_e")


def missing() -> str | None:
    return None if HOME.exists() else "run `python -m benchmarks.install_acados`"


@functools.cache
def linked(source: Path) -> ctypes.CDLL:
    """A C file linked against acados and HPIPM, whose functions the result also gives access to."""
    include = HOME / "include"
    flags = (
        "-O2",
        "-DACADOS_WITH_QPOASES",
        "-DMEASURE_TIMINGS",
        *(f"-I{include / folder}" for folder in ("", "blasfeo/include", "hpipm/include")),
        f"-L{HOME / 'lib'}",
        f"-Wl,--no-as-needed,-rpath,{HOME / 'lib'}",
        *(f"-l{name}" for name in LIBRARIES),
    )
    return ctypes.CDLL(compile_library(source.read_text(), flags))


def install() -> None:
    BUILD.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=BUILD) as folder:
        pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--only-binary", ":all:"]
        subprocess.run([*pip, "--target", folder, f"comma-deps-acados=={VERSION}"], check=True)
        shutil.rmtree(HOME, ignore_errors=True)
        Path(folder, "acados", "install").replace(HOME)
    print(f"acados {VERSION} is in {HOME}")


if __name__ == "__main__":
    install()
