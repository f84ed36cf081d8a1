from fastmhe._model.stage import Compiled

class Ramp:
    address: int
    context: int
    def __init__(
        self,
        step: Compiled,
        unknowns: int,
        noises: int,
        inputs: int,
        params: int,
        columns: int,
        lanes: int,
    ) -> None: ...
