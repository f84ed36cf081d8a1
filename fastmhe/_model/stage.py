"""Stage functions: what the estimators evaluate at each sample, as plain data."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from fastmhe._model.graph import Dependence, Expression, Leaf
from fastmhe._model.parameters import Shapes, grouped
from fastmhe._model.sparsity import pattern
from fastmhe._schema.integrators import Wrapper

MAX_DIMENSION = 500
MAX_OPERATIONS = 1_000_000
MAX_SUBSTEPS = 10_000


@dataclass(frozen=True)
class Signature:
    """The sizes of a function's arguments: x, u, p, noise w, algebraic z and past outputs y.

    With `ramps`, a known row also holds du, the change of each input over the step.
    """

    nx: int
    nu: int
    params: tuple[str, ...]
    noises: int = 0
    algebraic: int = 0
    history: tuple[int, int] = (0, 0)
    ramps: int = 0
    shapes: Shapes = ()  # of the parameters whose entries are `params`, if any is an array

    def leaves(self, *kinds: str) -> list[Leaf]:
        sizes = {"x": self.nx, "u": self.nu, "p": len(self.params), "dt": 1, "w": self.noises}
        sizes |= {"z": self.algebraic, "y": self.history[0] * self.history[1], "du": self.ramps}
        return [(kind, i) for kind in kinds for i in range(sizes[kind])]

    def known(self) -> list[Leaf]:
        """A row of known values, in order."""
        return self.leaves("u", "p", "du", "dt", "y")

    def unknowns(self, estimated: tuple[str, ...]) -> list[Leaf]:
        """The states, then the estimated parameters."""
        return self.leaves("x") + [("p", self.params.index(name)) for name in estimated]

    def by_name(self, entries: np.ndarray) -> dict[str, Any]:
        if self.shapes:
            return grouped(self.shapes, entries.copy())
        return dict(zip(self.params, entries, strict=True))

    def arguments(self, kinds: Sequence[str], flat: Mapping[str, np.ndarray]) -> list[Any]:
        """What a user's function is called with: copies, which it may change."""
        return [
            MappingProxyType(self.by_name(flat[kind]))
            if kind == "p"
            else (flat[kind].reshape(self.history) if kind == "y" else flat[kind]).copy()
            for kind in kinds
        ]


@dataclass(frozen=True, eq=False)
class StageFunction:
    """A map to the next state (`dynamics`), or to `size` other values."""

    signature: Signature
    size: int
    dynamics: bool

    def __deepcopy__(self, memo: dict) -> "StageFunction":
        return self

    @property
    def affine(self) -> bool:
        """Whether it is affine in x, whatever the known values."""
        return False

    def sole_unknowns(self, estimated: tuple[str, ...]) -> list[int]:
        """For each value, the only unknown that it depends on, or -1."""
        return [-1] * self.size

    def sparsity(self, estimated: tuple[str, ...]) -> np.ndarray:
        """For dynamics: where the square Jacobian by the unknowns may not be zero."""
        return np.ones((self.size + len(estimated),) * 2, bool)


@dataclass(frozen=True)
class Traced(StageFunction):
    """An expression, or that many `substeps` of RK4 on it."""

    expression: Expression
    substeps: int = 0

    @cached_property
    def affine(self) -> bool:
        return self.expression.dependence(set(self.signature.leaves("x"))) <= Dependence.AFFINE

    def sole_unknowns(self, estimated: tuple[str, ...]) -> list[int]:
        reach = self.expression.reach(self.signature.unknowns(estimated))
        masks = [reach[output] for output in self.expression.outputs]
        return [mask.bit_length() - 1 if mask.bit_count() == 1 else -1 for mask in masks]

    def sparsity(self, estimated: tuple[str, ...]) -> np.ndarray:
        unknowns = self.signature.unknowns(estimated)
        nonzero = np.eye(len(unknowns), dtype=bool)
        nonzero[: self.size] = pattern(self.expression, unknowns, self.substeps)
        return nonzero


@dataclass(frozen=True, eq=False)
class Linear(StageFunction):
    """A matrix times (x, u). If `continuous`, that is a rate, to be discretised exactly."""

    matrix: np.ndarray
    continuous: bool

    def _key(self) -> tuple:
        return self.signature, self.dynamics, self.continuous, self.matrix.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Linear) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    @property
    def affine(self) -> bool:
        return True

    def sole_unknowns(self, estimated: tuple[str, ...]) -> list[int]:
        read = [np.flatnonzero(row) for row in self.matrix[:, : self.signature.nx]]
        return [int(states[0]) if len(states) == 1 else -1 for states in read]

    def sparsity(self, estimated: tuple[str, ...]) -> np.ndarray:
        if self.continuous or estimated:
            return super().sparsity(estimated)
        return self.matrix[:, : self.size] != 0


@dataclass(frozen=True)
class Part:
    """A user's function that is called with numbers, and the `kinds` of its arguments."""

    name: str
    function: Callable
    jacobian: Callable | None
    kinds: tuple[str, ...]
    size: int

    def __reduce__(self) -> tuple:
        from numba import cloudpickle  # unlike pickle, it takes lambdas and local functions

        return _unpickled_part, (cloudpickle.dumps(vars(self)),)


def _unpickled_part(data: bytes) -> Part:
    return Part(**pickle.loads(data))


@dataclass(frozen=True, eq=False)
class Callback(StageFunction):
    """The values of `parts`, one after another, or that many `substeps` of RK4 on them."""

    parts: tuple[Part, ...]
    substeps: int


@dataclass(frozen=True, eq=False)
class Implicit(StageFunction):
    """Radau IIA on the rate `inner`."""

    inner: StageFunction
    substeps: int

    @property
    def affine(self) -> bool:
        return self.inner.affine


@dataclass(frozen=True, eq=False)
class Adaptive(StageFunction):
    """As many steps of `inner`, which is one step of RK4, as error control asks for."""

    inner: StageFunction

    @property
    def affine(self) -> bool:
        return self.inner.affine


@dataclass(frozen=True, eq=False)
class Ramped(StageFunction):
    """`inner`, whose first state is a clock and whose inputs are followed by their slopes."""

    inner: StageFunction
    is_affine: bool

    @property
    def affine(self) -> bool:
        return self.is_affine


@dataclass(frozen=True, eq=False)
class Eliminated(StageFunction):
    """The first values of `inner`, at the z near `guess` that makes its other values zero."""

    inner: StageFunction
    guess: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Compiled:
    """A stage function at an address, with working memory of its own."""

    address: int
    context: int
    size: int
    owned: Any = field(repr=False)  # the code and the memory that the addresses point into
    affine: bool
    calls_python: bool = False
    take_error: Callable[[], BaseException | None] = lambda: None
    # The lower and upper bounds of the unknowns, for finite differences to stay within.
    limits: np.ndarray | None = None
    smooth: bool = False  # known to be so everywhere
    integrators: tuple[Wrapper, ...] = ()

    def stay_within(self, bounds: tuple[np.ndarray, np.ndarray]) -> None:
        if self.limits is not None:
            self.limits[:] = bounds
