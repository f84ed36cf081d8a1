"""Raising the notices that Python then passes on, each at most once."""

from fastmhe._codegen.jit import native
from fastmhe._codegen.numba_views import part
from fastmhe._codegen.structs import Matrix
from fastmhe._schema.estimator import AT_EDGE, IN_LAYER, Notices
from fastmhe._schema.window import Window
from fastmhe._solver.layers import drop_unused_layers, state_in_layer


@native
def notify(notices: Notices, notice: int, subject: int, size: float) -> None:
    """A negative subject says that there is nothing to tell. A run tells of its worst case."""
    is_worse = notices.pending >> notice & 1 and abs(size) > abs(notices.size[notice])
    if subject >= 0 and (is_worse or not notices.raised >> notice & 1):
        notices.raised |= 1 << notice
        notices.pending |= 1 << notice
        notices.subject[notice], notices.size[notice] = subject, size


@native
def note_edges(notices: Notices, window: Window, x: Matrix, edge_state: int) -> None:
    layers = window.plant.layers
    notify(notices, AT_EDGE, edge_state, 0.0)
    if layers.count:
        drop_unused_layers(layers, part(x, 0, window.stages))
        state = state_in_layer(layers, part(x, 0, window.stages))
        notify(notices, IN_LAYER, state, layers.width[max(state, 0)])
