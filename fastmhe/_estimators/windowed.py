"""What the estimators with a window add to the shared verbs: bounds that can change."""

from collections.abc import Sequence
from typing import Any

from fastmhe._estimators.base import BaseEstimator
from fastmhe._formulation.losses import Loss
from fastmhe._formulation.noises import noises
from fastmhe._formulation.rows import stage_rows
from fastmhe._formulation.specification import check_bounds

BoundsLike = tuple[Any, Any] | None
Losses = Loss | Sequence[Loss | None] | None


class _Unchanged:
    def __repr__(self) -> str:
        return "unchanged"


_UNCHANGED: Any = _Unchanged()


class WindowEstimator(BaseEstimator):
    def set_bounds(
        self,
        *,
        x_bounds: BoundsLike = _UNCHANGED,
        w_bounds: BoundsLike = _UNCHANGED,
        v_bounds: BoundsLike = _UNCHANGED,
    ) -> None:
        """Changes bounds from now on; None lifts them. Earlier samples keep those that they had.

        Args:
            x_bounds, w_bounds, v_bounds: (lower, upper). Those that are not given stay as they are.

        Example:
            >>> mhe = fm.MHE(fm.Model.linear(1, None, 1), horizon=5, Q=1, R=1, x0=0, P0=1)
            >>> mhe.set_bounds(x_bounds=(None, 0.5))
            >>> mhe.step(2.0).x
            array([0.5])
        """
        given = {"x_bounds": x_bounds, "w_bounds": w_bounds, "v_bounds": v_bounds}
        changes = check_bounds(
            self.model, **{name: value for name, value in given.items() if value is not _UNCHANGED}
        )
        with self._exclusive():
            kept = frozenset(row.key for row in self._memory.rows)
            spec = self._memory.spec.with_bounds(changes, kept)
            rows = stage_rows(spec, noises(spec))
            if len(rows) > len(kept):
                self._rebuild(spec, self._snapshot())
            else:
                self._memory.spec = spec
                self._memory.set_rows(rows)
