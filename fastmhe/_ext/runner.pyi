from typing import Any

from numpy.typing import ArrayLike

from fastmhe._checks import Array
from fastmhe._ext.estimate import Estimate
from fastmhe._schema.estimator import Port

NUMBA_ENTRY: int
CLOCK: int

class Runner:
    def update(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        *,
        R: ArrayLike | None = None,
        delay: int = 0,
        replace: bool = False,
    ) -> Estimate: ...
    def predict(
        self, u: ArrayLike | None = None, *, dt: float | None = None, Q: ArrayLike | None = None
    ) -> Array: ...
    def step(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        *,
        dt: float | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
    ) -> Estimate: ...
    @property
    def _port(self) -> Port: ...
    def _bind(self, layout: Any, **port: Any) -> None: ...
    def _lock(self) -> None: ...
    def _unlock(self) -> None: ...
    def _estimate(self) -> Estimate: ...
    def _state(self) -> Array: ...
