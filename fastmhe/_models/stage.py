"""Stage functions: what the estimators evaluate at each sample, as plain data."""

import ctypes
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .graph import Dependence, Expression, Leaf

MAX_DIMENSION = 500
MAX_PARAMETERS = 10_000
MAX_OPERATIONS = 1_000_000
MAX_SUBSTEPS = 10_000

# context, count, z, then an address and a stride for w, known, value and the two Jacobians.
PROTOTYPE = ctypes.CFUNCTYPE(
    None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_void_p, ctypes.c_int64] * 5
)


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Signature:
    """The sizes of a function's arguments: x, u, p, noise w, algebraic z and past outputs y."""

    nx: int
    nu: int
    params: tuple[str, ...]
    noises: int = 0
    algebraic: int = 0
    history: tuple[int, int] = (0, 0)

    def shape(self, kind: str) -> tuple[int, ...]:
        sizes = {"x": self.nx, "u": self.nu, "p": len(self.params), "dt": 1}
        sizes |= {"w": self.noises, "z": self.algebraic}
        return self.history if kind == "y" else (sizes[kind],)

    def leaves(self, *kinds: str) -> list[Leaf]:
        past = self.history[0] * self.history[1]
        return [(k, i) for k in kinds for i in range(past if k == "y" else self.shape(k)[0])]

    def known(self) -> list[Leaf]:
        """A row of known values, in order."""
        return self.leaves("u", "p", "dt", "y")

    def unknowns(self, estimated: tuple[str, ...]) -> list[Leaf]:
        """The states, then the estimated parameters."""
        return self.leaves("x") + [("p", self.params.index(name)) for name in estimated]


@dataclass(frozen=True, eq=False)
class StageFunction:
    """A map to the next state (`dynamics`), or to `size` other values."""

    signature: Signature
    size: int
    dynamics: bool

    def _identity(self) -> Any:
        raise NotImplementedError

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.signature, self.size, self.dynamics, self._identity())

    @property
    def affine(self) -> bool:
        """Whether it is affine in x, whatever the known values."""
        return False

    @property
    def reads_input(self) -> bool:
        return self.signature.nu > 0


@dataclass(frozen=True, eq=False)
class Traced(StageFunction):
    """An expression, or that many `substeps` of RK4 on it."""

    expression: Expression
    substeps: int = 0

    def _identity(self) -> Any:
        return self.expression, self.substeps

    @cached_property
    def affine(self) -> bool:
        return self.expression.dependence(set(self.signature.leaves("x"))) <= Dependence.AFFINE

    @cached_property
    def reads_input(self) -> bool:
        return any(kind == "u" for kind, _ in self.expression.leaves())


@dataclass(frozen=True, eq=False)
class Compiled:
    """A stage function at an address, with working memory of its own."""

    address: int
    context: int
    affine: bool
    constant_jacobian: bool
    owned: Any  # the code and the memory that the addresses point into
    calls_python: bool = False
    take_error: Callable[[], BaseException | None] = lambda: None
