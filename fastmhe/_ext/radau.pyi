from collections.abc import Sequence
from typing import Protocol

class _Native(Protocol):
    @property
    def address(self) -> int: ...
    @property
    def context(self) -> int: ...

class Wrapper:
    address: int
    context: int

class Radau(Wrapper):
    def __init__(
        self, rate: _Native, states: int, unknowns: int, noises: int, substeps: int, dt_column: int
    ) -> None: ...

class Elimination(Wrapper):
    def __init__(
        self, inner: _Native, size: int, unknowns: int, guess: Sequence[float]
    ) -> None: ...
