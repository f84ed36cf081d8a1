"""The trajectory of an estimate that solved only its newest stages, found when it is read."""

import weakref
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastmhe._checks import Array
from fastmhe._estimators.memory import Memory
from fastmhe._formulation.specification import Specification
from fastmhe._schema.status import LAST_USABLE
from fastmhe._schema.tolerances import PATIENCE
from fastmhe._schema.window import window_call

_DATA = ("y", "y_variance", "correlated", "correlation", "known_for_h", "known_for_f")
# Samples for which an estimator solves its whole window, once someone has asked for that.
_WHOLE_AFTER_READING = 5 * PATIENCE


class Piece(NamedTuple):
    """The window's stages from `first` on. Estimates share the pieces that came earlier."""

    earlier: "Piece | None"
    first: int
    stop: int
    data: list[bytes]


def _by_stage(memory: Memory) -> list[Any]:
    window = memory.est.window
    names = (*_DATA, "given_variance", "noise_factor")
    return [memory.est.iterate.x, *(getattr(window, name) for name in names)]


def _start(memory: Memory) -> list[Array]:
    window = memory.est.window
    return [window.prior.mean, window.prior.root, window.prior.shift, window.scales.resolution]


class Past(NamedTuple):
    """The data of a window, in which no inequality was active."""

    spec: Specification
    start: list[Array]
    newest: Piece
    source: weakref.ref[Memory]

    def _pieces(self) -> Iterator[Piece]:
        piece: Piece | None = self.newest
        while piece:
            yield piece
            piece = piece.earlier

    def trajectory(self) -> Array:
        """With its padding."""
        if (source := self.source()) and source.recursion:
            source.recursion.wait = _WHOLE_AFTER_READING
        stages = self.newest.stop
        memory = Memory(replace(self.spec, time_limit=None), stages)
        window, ny = memory.est.window, self.spec.model.ny
        for i, array in enumerate(_by_stage(memory)):
            parts, stop, size = [], stages, array[:1].nbytes
            for piece in self._pieces() if size else ():
                parts.append(piece.data[i][: max(stop - piece.first, 0) * size])
                stop = min(stop, piece.first)
            array.reshape(-1)[:] = np.frombuffer(b"".join(parts[::-1]), array.dtype)
        for array, saved in zip(_start(memory), self.start, strict=True):
            array[:] = saved
        window.stages = stages
        memory.call("window.derive_penalties", window_call, window)
        window.penalties.lower[:, ny:], window.penalties.upper[:, ny:] = -np.inf, np.inf
        memory.enter("sample.settle")
        if memory.est.unreported > LAST_USABLE:
            raise RuntimeError("This estimate's window cannot be solved as a whole. Use smooth().")
        return memory.est.iterate.x


class Recorder:
    """Copies from one memory what has changed since it last did."""

    def __init__(self, memory: Memory) -> None:
        self._memory, self._arrays, self._source = memory, _by_stage(memory), weakref.ref(memory)
        self._last: Past | None = None

    def past(self, stages: int) -> Past:
        memory, last = self._memory, self._last
        assert memory.recursion
        # A reading can change the step before it too, if inputs ramp.
        first = max(min(memory.recursion.oldest_change, last.newest.stop - 1) - 1, 0) if last else 0
        memory.recursion.oldest_change = stages
        data = [array[first:stages].tobytes() for array in self._arrays]
        if last and first:
            start, piece = last.start, Piece(last.newest, first, stages, data)
        else:
            start, piece = [array.copy() for array in _start(memory)], Piece(None, 0, stages, data)
        self._last = Past(memory.spec, start, piece, self._source)
        return self._last
