"""Keeping to the time limit."""

from fastmhe._codegen.jit import native
from fastmhe._schema.deadline import Deadline


@native
def start_clock(deadline: Deadline) -> None:
    if deadline.limit > 0:
        deadline.time = deadline.clock() + deadline.limit


@native
def is_overdue(deadline: Deadline) -> bool:
    return deadline.limit > 0 and deadline.clock() > deadline.time
