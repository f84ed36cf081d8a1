"""Where a traced function's Jacobian may not be zero, and which columns can be found together."""

from collections.abc import Sequence

import numpy as np

from fastmhe._model.graph import Expression, Leaf


def pattern(expression: Expression, variables: Sequence[Leaf], substeps: int) -> np.ndarray:
    """Outputs by variables. With `substeps` of RK4, the first variables are the states."""
    reach, size, count = expression.reach(variables), len(expression.outputs), len(variables)
    masks = b"".join(reach[i].to_bytes(count // 8 + 1, "little") for i in expression.outputs)
    bits = np.unpackbits(np.frombuffer(masks, np.uint8), bitorder="little")
    reached = bits.reshape(size, -1)[:, :count].astype(np.float32)
    if not substeps:
        return reached > 0
    # Each of RK4's four stages passes a change on once more.
    reached += np.eye(size, count, dtype=np.float32)
    passed_on, rounds = reached[:, :size], min(4 * substeps - 1, size)
    while rounds:
        reached = np.sign(passed_on @ reached) if rounds % 2 else reached
        passed_on, rounds = np.sign(passed_on @ passed_on), rounds // 2
    return reached > 0


def colouring(nonzero: np.ndarray) -> list[int]:
    """Each column's colour. Those of one colour share no row, so their sum tells them all.

    This is the method of Curtis, Powell and Reid.
    """
    taken: list[int] = []  # the rows of each colour, as bits
    colours = []
    for column in np.packbits(nonzero.T, axis=1):
        rows = int.from_bytes(column.tobytes())
        colour = next((c for c, own in enumerate(taken) if not own & rows), len(taken))
        taken += [0] * (colour == len(taken))
        taken[colour] |= rows
        colours.append(colour)
    return colours
