from fastmhe._model.stage import Compiled

class StepDoubling:
    address: int
    context: int
    def __init__(
        self,
        step: Compiled,
        states: int,
        unknowns: int,
        noises: int,
        columns: int,
        dt_column: int,
        lanes: int,
    ) -> None: ...
