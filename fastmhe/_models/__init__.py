"""From the user's NumPy function to derivatives and native code."""

from .compiler import compile_functions
from .model import Model
from .stage import Compiled, StageFunction

__all__ = ["Compiled", "Model", "StageFunction", "compile_functions"]
