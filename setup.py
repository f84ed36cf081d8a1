"""Builds the Cython extensions. The QP solver is built once for each instruction set."""

import os
import platform
import shlex
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

# No -march=native, which breaks wheels, and no -ffast-math, which removes NaN tests.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv", "-Wno-psabi"]
EXTRA_FLAGS = shlex.split(os.environ.get("FASTMHE_CFLAGS", ""))
KERNEL_SETS = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    KERNEL_SETS["avx2"] = ["-mavx2", "-mfma"]
    KERNEL_SETS["avx512"] = [*KERNEL_SETS["avx2"], "-mavx512f", "-mavx512vl", "-mavx512dq"]
    # Short loops gain nothing from 512-bit registers, which slow the clock of some CPUs.
    KERNEL_SETS["avx512"].append("-mprefer-vector-width=256")


def extension(name: str, source: Path, flags: list[str]) -> Extension:
    return Extension(
        f"fastmhe._ext.{name}",
        [source.as_posix()],
        include_dirs=["csrc", numpy.get_include()],
        depends=[path.as_posix() for path in Path("csrc").rglob("*.h")],
        # `cdef inline` must really inline: that is how constant sizes reach the kernels.
        define_macros=[
            ("CYTHON_INLINE", "inline __attribute__((always_inline))"),
            ("NPY_TARGET_VERSION", "NPY_1_25_API_VERSION"),
        ],
        extra_compile_args=FLAGS + flags + EXTRA_FLAGS,
        extra_link_args=EXTRA_FLAGS,
    )


extensions = [extension(path.stem, path, []) for path in sorted(Path("csrc").glob("*.pyx"))]
extensions += [
    extension(f"qp_{name}", Path(f"csrc/qp/qp_{name}.pyx"), flags)
    for name, flags in KERNEL_SETS.items()
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        compiler_directives={"language_level": 3, "cdivision": True},
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
