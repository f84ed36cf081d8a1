from fastmhe._model.stage import Compiled

class Radau:
    address: int
    context: int
    def __init__(
        self, rate: Compiled, states: int, unknowns: int, noises: int, substeps: int, dt_column: int
    ) -> None: ...
