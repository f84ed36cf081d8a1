"""From the user's NumPy function to derivatives and native code."""

from fastmhe._models.compiler import compile_functions
from fastmhe._models.model import Model
from fastmhe._models.stage import Compiled, StageFunction

__all__ = ["Compiled", "Model", "StageFunction", "compile_functions"]
