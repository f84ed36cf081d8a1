from collections.abc import Sequence

from fastmhe._model.stage import Compiled

class Elimination:
    address: int
    context: int
    def __init__(
        self, inner: Compiled, size: int, unknowns: int, guess: Sequence[float]
    ) -> None: ...
