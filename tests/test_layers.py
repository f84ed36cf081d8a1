"""Imports point one way."""

import ast
from pathlib import Path

import fastmhe

PACKAGE = Path(fastmhe.__file__).parent
LAYERS = [
    *(
        "_version",
        "_signatures",
        "_checks",
        "_files",
        "_progress",
        "_parallel",
        "_extras",
        "_io",
        "_codegen",
        "_schema",
        "_ext",
    ),
    *(
        "_model",
        "rotation",
        "_solver",
        "_formulation",
        "_estimators",
        "_problems",
        "_calibration",
        "_interop",
    ),
    *("__init__", "_cli", "__main__"),
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, path
            names = [f"{node.module}.{a.name}".split(".") for a in node.names]
        else:
            names = [a.name.split(".") for a in node.names] if isinstance(node, ast.Import) else []
        for top, *rest in names:
            if top == "fastmhe":
                yield rest[0] if rest and rest[0] in LAYERS else "__init__"


def test_each_layer_imports_only_from_those_below():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for layer in imported_layers(path):
            assert LAYERS.index(layer) <= LAYERS.index(own), f"{path} imports {layer}"
