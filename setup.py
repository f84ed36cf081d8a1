"""Builds the Cython extensions. The QP solver is built once for each instruction set."""

import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

# No -march=native, which breaks wheels, and no -ffast-math, which removes NaN tests.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv", "-Wno-psabi"]
# The kernels are vectorised by hand, and the loops around them are too short to gain.
FLAGS.append("-fno-tree-vectorize")
EXTRA_FLAGS = shlex.split(os.environ.get("FASTMHE_CFLAGS", ""))
KERNEL_SETS = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    KERNEL_SETS["avx2"] = ["-mavx2", "-mfma"]
    KERNEL_SETS["avx512"] = [*KERNEL_SETS["avx2"], "-mavx512f", "-mavx512vl", "-mavx512dq"]
    # Short loops gain nothing from 512-bit registers, which slow the clock of some CPUs.
    KERNEL_SETS["avx512"].append("-mprefer-vector-width=256")
SCHEMA = Path("build/schema")
ROOTS = {
    "qp_schema": ["Qp"],
    "estimator_schema": ["port_call"],
    "integrator_schema": ["Radau", "Elimination", "StepDoubling", "Ramp"],
}


def write_schema() -> None:
    """Cython's view of fastmhe/_schema, with only the constants that its sources use."""
    # The package itself cannot be imported before it is built.
    package = sys.modules["fastmhe"] = types.ModuleType("fastmhe")
    package.__path__ = ["fastmhe"]
    views = importlib.import_module("fastmhe._codegen.cython_views")
    declared = {}
    for path in sorted(Path("fastmhe/_schema").glob("[a-z]*.py")):
        declared |= vars(importlib.import_module(f"fastmhe._schema.{path.stem}"))
    del sys.modules["fastmhe"]
    sources = " ".join(
        path.read_text("utf-8") for path in sorted(Path("csrc").rglob("*.p[xy][xd]"))
    )
    SCHEMA.mkdir(parents=True, exist_ok=True)
    for name, roots in ROOTS.items():
        imported = " ".join(re.findall(rf"from {name} cimport (\([^)]*|.*)", sources))
        constants = {key: declared[key] for key in sorted(re.findall(r"\b[A-Z_]+\b", imported))}
        text = views.declarations([declared[root] for root in roots], constants)
        path = SCHEMA / f"{name}.pxd"
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, "utf-8")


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


class WithSources(build_py):
    """Export to C translates the solver's sources, so they go into the wheel."""

    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            shutil.copytree("csrc", Path(self.build_lib, "fastmhe/_ext/csrc"), dirs_exist_ok=True)


class OnWindows(build_ext):
    """The kernels need vector extensions, which MSVC lacks. The ziglang package brings a Clang."""

    def build_extension(self, ext: Extension) -> None:
        if "CC" in os.environ:
            compiler = [word.strip('"') for word in shlex.split(os.environ["CC"], posix=False)]
        elif importlib.util.find_spec("ziglang"):
            compiler = [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"]
        else:
            raise SystemExit(
                "fastmhe needs Clang, since MSVC cannot build it. Run `pip install ziglang`, or "
                "set CC to the clang of LLVM-MinGW."
            )
        built = Path(self.build_temp, Path(self.get_ext_fullpath(ext.name)).name)
        built.parent.mkdir(parents=True, exist_ok=True)
        python = Path(sys.base_prefix, "libs", "python{}{}.lib".format(*sys.version_info))
        command = [*compiler, "-shared", "-s", "-o", str(built), *ext.sources, str(python)]
        command += [f"-I{folder}" for folder in (*ext.include_dirs, *self.include_dirs)]
        command += [f"-D{name}={value}" for name, value in ext.define_macros]
        subprocess.run([*command, "-DMS_WIN64", "-DNDEBUG", *ext.extra_compile_args], check=True)
        self.mkpath(str(Path(self.get_ext_fullpath(ext.name)).parent))
        self.copy_file(str(built), self.get_ext_fullpath(ext.name))


write_schema()
sources = [*Path("csrc").glob("*.pyx"), *Path("csrc/integrators").glob("*.pyx")]
extensions = [extension(path.stem, path, []) for path in sorted(sources)]
extensions += [
    extension(f"qp_{name}", Path(f"csrc/qp/qp_{name}.pyx"), flags)
    for name, flags in KERNEL_SETS.items()
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        include_path=[".", "csrc", str(SCHEMA)],
        compiler_directives={"language_level": 3, "cdivision": True},
    ),
    cmdclass={"build_py": WithSources, "build_ext": OnWindows if os.name == "nt" else build_ext},
    options={"build_ext": {"parallel": os.cpu_count()}},
)
