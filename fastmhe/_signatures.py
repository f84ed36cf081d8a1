"""Readable signatures for help(). Spelled out, ArrayLike alone takes 400 characters."""

import inspect
from typing import Any


def _without_annotations(function: Any) -> inspect.Signature:
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters])


def simplify(public: Any) -> None:
    """For a function, or for a class and its methods."""
    members = [member for base in getattr(public, "__mro__", ()) for member in vars(base).values()]
    for member in (public, *members):
        function = getattr(member, "__func__", member)
        if inspect.isfunction(function) and function.__module__.startswith("fastmhe."):
            vars(function)["__signature__"] = _without_annotations(function)
