"""The solver's modules and the kernel sets are imported by name, which PyInstaller cannot see."""

from PyInstaller.utils.hooks import collect_submodules

hiddenimports = [
    module
    for package in ("fastmhe._ext", "fastmhe._schema", "fastmhe._solver")
    for module in collect_submodules(package)
]
