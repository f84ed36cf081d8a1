"""From the user's NumPy function to derivatives and native code."""

from fastmhe._model.compiler import compile_functions
from fastmhe._model.model import Model
from fastmhe._model.stage import Compiled, StageFunction

__all__ = ["Compiled", "Model", "StageFunction", "compile_functions"]
