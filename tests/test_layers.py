"""Imports point one way."""

import ast
from pathlib import Path

import fastmhe

PACKAGE = Path(fastmhe.__file__).parent
LAYERS = [
    *("_version", "_checks", "_files", "_progress", "_extras", "_ext", "_native", "_qp", "_models"),
    *("_methods", "_data", "_estimators", "_problems", "_edges", "__init__", "_cli", "__main__"),
]


def imported_layers(path):
    package = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = list(package[: len(package) + 1 - node.level]) if node.level else []
            names = [
                base + f"{node.module or ''}.{a.name}".strip(".").split(".") for a in node.names
            ]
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
