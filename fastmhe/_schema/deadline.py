"""When a sample's time is up. The SQP loop, the QP solver and the integrators share one."""

from typing import Annotated

from fastmhe._codegen.structs import Convention, Routine, Struct


@Convention
def clock_call() -> float: ...  # type: ignore[empty-body]


class Deadline(Struct):
    clock: Annotated[Routine, clock_call]
    limit: float  # in seconds; 0 for none
    time: float
    has_passed: bool  # by the end of the last solve
    interrupts_model: bool  # the point is only a trial, so an integrator may give up on it
