"""The integrators of csrc/integrators. Each is a stage function around an inner one."""

from fastmhe._codegen.structs import Doubles, Integers, Matrix, Struct, Vector
from fastmhe._schema.deadline import Deadline
from fastmhe._schema.window import ModelFunction


class Wrapper(Struct):
    """The inner function has `rows` values, and `variables` unknowns, padded to `ld`."""

    inner: ModelFunction
    deadline: Deadline
    rows: int
    variables: int
    ld: int
    unknowns: int  # of the outer function
    stride: int  # those, padded
    points: Vector
    values: Vector
    slopes: Vector


class Radau(Wrapper):
    """The rate's unknowns are the states, the parameters and the noises."""

    substeps: int
    dt_column: int
    known: Doubles
    tableau: Matrix
    eigenvalue: float  # the tableau's real one
    error_weights: Vector  # of the stages
    state: Vector
    sensitivity: Vector
    first_rate: Vector
    scale: Vector  # the magnitude of each state, against which errors count
    system: Vector
    filter: Vector


class Elimination(Wrapper):
    size: int
    algebraic: int
    known: Doubles
    guess: Vector
    start: Vector
    step: Vector
    scale: Vector
    factor: Vector
    system: Vector


class StepDoubling(Wrapper):
    """Several stages advance side by side, in lanes, each on its own mesh."""

    noises: int
    columns: int
    dt_column: int
    lanes: int
    known: Vector
    level: Integers  # a step is 2^-level of the sample
    remaining: Integers  # in steps of the finest level; -1 after a failure
    dt: Vector
    travel: Vector  # how far each state has come, against which its error counts
    middles: Vector
    # Maps of this size: a value, then its derivatives by the unknowns and by the noises.
    size: int
    so_far: Vector
    whole: Vector
    first: Vector
    second: Vector
    halves: Vector
    trial: Vector
    change: Vector


class Ramp(Wrapper):
    noises: int
    inputs: int
    params: int
    columns: int
    lanes: int
    known: Vector
    noise_slopes: Vector
