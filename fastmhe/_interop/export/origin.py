"""The estimator to export, as it would be at a fresh start."""

import re
from dataclasses import dataclass
from typing import Any

from fastmhe._checks import Array
from fastmhe._estimators.base import BaseEstimator
from fastmhe._estimators.memory import Memory
from fastmhe._formulation.specification import Specification
from fastmhe._schema.estimator import StepCheck

_LONGEST_NAME = 64
# A header of this name would hide the C library's from a build that searches the folder.
_C_HEADERS = re.compile(
    "assert|complex|ctype|endian|errno|features|fenv|float|inttypes|limits|locale|math|memory|"
    "signal|std(arg|bool|def|int|io|lib)|strings?|time|unistd|wchar"
)


@dataclass(frozen=True, eq=False)
class Origin:
    """With what `reset`, `set_params` and `set_bounds` have changed."""

    kind: str
    spec: Specification
    capacity: int
    known: Array
    x0: Array
    P0: Array

    @classmethod
    def of(cls, estimator: Any) -> "Origin":
        if not isinstance(estimator, BaseEstimator):
            raise TypeError(
                "estimator must be an MHE, a MultiModelMHE, an EKF or a KalmanFilter, "
                f"not {type(estimator).__name__}."
            )
        with estimator._exclusive():
            memory = estimator._memory
            if memory.spec.horizon is None:
                raise ValueError(
                    "horizon=None cannot be exported, since its memory grows. Set a horizon."
                )
            if memory.calls_python:
                names = [
                    name for name, function in memory.compiled.items() if function.calls_python
                ]
                raise ValueError(
                    f"The {names[0]} function is a Python callback (trace=False), which C cannot "
                    "call. Write it so that it can be traced."
                )
            kind, known = type(estimator).__name__, memory.est.sample.known.copy()
            return cls(kind, memory.spec, memory.capacity, known, *memory.started_from())

    def memory(self) -> Memory:
        spec, nu = self.spec, self.spec.model.nu
        memory = Memory(spec, self.capacity)
        memory.est.sample.known[nu:-1] = self.known[nu:-1]
        memory.start(self.x0, self.P0)
        # It only warns, which is of use while the estimator is designed.
        memory.est.step_check = StepCheck()
        # Until the first update, the results are the prior.
        memory.est.results.x[0] = memory.est.initial.mean[: spec.n]
        root = memory.est.initial.root[:, : spec.n]
        memory.est.results.P[0] = root.T @ root
        return memory


def check_name(name: Any) -> str:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, not {type(name).__name__}.")
    if not re.fullmatch(rf"[A-Za-z]\w{{0,{_LONGEST_NAME - 1}}}", name, re.ASCII):
        raise ValueError(
            f"name is {name!r}, but it begins every name in C. Use a letter, then up to "
            f"{_LONGEST_NAME - 1} letters, digits and underscores."
        )
    if _C_HEADERS.fullmatch(name.lower()):
        raise ValueError(f"name is {name!r}, but C has a {name.lower()}.h. Choose another.")
    return name
