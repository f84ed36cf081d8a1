"""The History of a run, and its table, figure and report."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from fastmhe._checks import Array
from fastmhe._estimators import figures, notices, review, runs
from fastmhe._estimators.memory import Memory
from fastmhe._estimators.result_layout import ResultLayout, log_likelihood
from fastmhe._extras import require
from fastmhe._formulation.specification import Specification
from fastmhe._io import plot
from fastmhe._io.logs import CheckedLog
from fastmhe._io.report import Report, describe_groups, judge_outputs, undetermined_groups
from fastmhe._schema.estimator import LONG_STEP, Results
from fastmhe._schema.status import LAST_OK, Status

_STATUSES = np.array([None] * len(Status), dtype=object)
_STATUSES[:] = list(Status)
_MOST_COVARIANCES = 10  # parameters, whose pairs get a column each


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class History:
    """The results for a log: the fields of an `Estimate`, with time as the first axis.

    It comes from `run`, `smooth` or `run_many`.

    Example:
        >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
        >>> history = kf.run([2.0, 6.0])
        >>> history.x.ravel(), history.ok
        (array([1., 4.]), array([ True,  True]))
    """

    x: Array
    P: Array
    params: dict[str, Array]
    param_variances: dict[str, Array]
    status: NDArray[np.object_]
    ok: NDArray[np.bool_]
    iterations: NDArray[np.int64]
    factorizations: NDArray[np.int64]
    cost: Array
    weights: Array | None
    arrival: dict[str, Array]
    innovation: Array
    w: Array
    gated: NDArray[np.bool_]
    param_covariance: Array
    _layout: ResultLayout
    _filtered: Callable[[], Results] | None  # for smooth(), which has no innovations of its own
    _spec: Specification
    _log: CheckedLog
    _fixed_values: Array  # of the model's parameters, during the run
    _joint_P: Array  # of the states and the estimated parameters
    _innovation_variance: Array
    _notices: dict[int, str]  # those that this run raised

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        failed = len(self) - int(self.ok.sum())
        return f"History({len(self)} samples of {list(self._spec.model.states)}, {failed} not ok)"

    @cached_property
    def y(self) -> Array:
        """The outputs at the estimates."""
        return cast(Array, self._layout.evaluate("y", self._augmented, self._log.U, self._values))

    @cached_property
    def z(self) -> Array | None:
        """A DAE's algebraic variables at the estimates. Otherwise None."""
        return self._layout.evaluate("z", self._augmented, self._log.U, self._values)

    @cached_property
    def log_likelihood(self) -> Array:
        """Of each sample's measurements, given the earlier ones."""
        if self._filtered:
            results = self._filtered()
            return log_likelihood(results.innovation, results.innovation_variance)
        return log_likelihood(self.innovation, self._innovation_variance)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with the log's index, or else its times.

        The columns are the states and estimated parameters, their standard deviations as
        `NAME_std`, any weights, and `status`, `ok`, `iterations` and `cost`. Then come the outputs
        as `NAME_fit`, any `z0`, ..., the noises `w0`, ..., `log_likelihood`, and the covariances of
        up to ten parameters as `NAME_NAME_cov`.

        Example:
            >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
            >>> list(kf.run([2.0, 6.0]).to_dataframe())
            ['x0', 'x0_std', 'status', 'ok', 'iterations', 'cost', 'y0_fit', 'w0', 'log_likelihood']
        """
        pandas = require("pandas", "pandas", "to_dataframe()")
        index = self._log.index
        if index is None and self._log.t is not None:
            index = self._log.t
        if isinstance(index, np.ndarray):
            index = pandas.Index(index, name="t")
        return pandas.DataFrame(self._columns(), index=index)

    def plot(
        self,
        names: str | Sequence[str] | None = None,
        *,
        reference: Any = None,
        innovations: bool = False,
    ) -> Any:
        """A Matplotlib figure with panels for outputs, states, parameters and weights.

        Bands reach two standard deviations, and stop at the bounds.

        Args:
            names: The channels, or patterns such as "range*". The default is up to twelve panels.
            reference: True states to draw beside the estimates: an array, or a table of some.
            innovations: Adds each output's innovations.

        Example:
            >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
            >>> len(kf.run([2.0, 6.0]).plot("x0").axes)
            1
        """
        return self._draw(plot.pyplot_figure, names, reference, innovations)

    def report(self) -> Report:
        """Whether the innovations fit the stated noise, and what the log cannot determine.

        Print it. The second part solves the whole log as one problem, at the cost of a `smooth`.

        Example:
            >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
            >>> _, Y = kf.model.simulate([0], steps=500, Q=1, R=100, rng=0)
            >>> len(kf.run(Y).report().findings) > 0  # R is far too small
            True
        """
        self._require_samples("report on")
        tests: dict[str, Any] = {}
        findings, groups, of_noise = (
            [],
            [],
            ["smooth() leaves no innovations. Use run() to check Q and R."],
        )
        if not self.ok.all():
            first = self.status[np.argmin(self.ok)]
            findings.append(f"{np.sum(~self.ok)} of {len(self)} samples failed, first with {first}")
        if not np.isnan(self._innovation_variance).all():
            model = self._spec.model
            tests, misfits = judge_outputs(model.outputs, self.innovation, model._signed_outputs)
            of_noise = list(map(str, misfits.values()))
        start, raised = review.solve_as_whole(
            self._spec, runs.without(self._log, self.gated), self._augmented, self.P, self._values
        )
        if long_step := (raised | self._notices).get(LONG_STEP):
            findings.insert(0, long_step)  # first, since it may be the cause of all the others
        if start is None:
            of_noise.append("What the log determines is unknown: it has no solution as a whole.")
        else:
            groups = undetermined_groups(self._names, *start)
        return Report(tests, groups, findings + describe_groups(groups) + of_noise)

    @property
    def _names(self) -> list[str]:
        return [*self._spec.model.states, *self._spec.parameters]

    @property
    def _augmented(self) -> Array:
        columns = (v.reshape(len(v), math.prod(v.shape[1:])) for v in self.params.values())
        return np.column_stack([self.x, *columns])

    @property
    def _deviations(self) -> Array:
        return np.sqrt(np.maximum(np.einsum("kii->ki", self._joint_P), 0))

    @property
    def _values(self) -> Array:
        """The model's parameters at each sample. Those of a mixture are its weights."""
        if self.weights is not None:
            return self.weights
        return np.broadcast_to(self._fixed_values, (len(self), len(self._fixed_values)))

    def _weights_by_name(self) -> list[tuple[str, Array]]:
        rows: Any = [] if self.weights is None else self.weights.T
        return [(f"weight{i}", row) for i, row in enumerate(rows)]

    def _require_samples(self, verb: str) -> None:
        if not len(self):
            raise ValueError(f"This History has no samples to {verb}.")

    def _columns(self) -> dict[str, Any]:
        named: list[tuple[str, Any]] = list(zip(self._names, self._augmented.T, strict=True))
        named += zip([f"{name}_std" for name in self._names], self._deviations.T, strict=True)
        named += self._weights_by_name()
        named.append(("status", np.array([status.name for status in self.status], dtype=object)))
        named += [("ok", self.ok), ("iterations", self.iterations), ("cost", self.cost)]
        named += zip([f"{name}_fit" for name in self._spec.model.outputs], self.y.T, strict=True)
        for prefix, rows in (("z", self.z), ("w", self.w)):
            named += [] if rows is None else [(f"{prefix}{i}", row) for i, row in enumerate(rows.T)]
        named.append(("log_likelihood", self.log_likelihood))
        if self._spec.gate:
            named += zip(
                [f"{name}_gated" for name in self._spec.model.outputs], self.gated.T, strict=True
            )
        estimated = self._layout.estimated
        for (i, a), (j, b) in combinations(enumerate(estimated[:_MOST_COVARIANCES]), 2):
            named.append((f"{a}_{b}_cov", self.param_covariance[:, i, j]))
        columns: dict[str, Any] = {}
        for name, values in named:
            while name in columns:  # a state may be called "cost"
                name += "_"
            columns[name] = values
        return columns

    def _draw(
        self, new_figure: Any, names: Any = None, reference: Any = None, innovations: Any = False
    ) -> Any:
        self._require_samples("plot")
        return figures.draw(self, new_figure, names, reference, innovations)


def history(
    memory: Memory, log: CheckedLog, results: Results, filtered: Callable[[], Results] | None = None
) -> History:
    spec, layout, model = memory.spec, memory.layout, memory.spec.model
    return History(
        x=np.ascontiguousarray(results.x[:, : model.nx]),
        P=np.ascontiguousarray(results.P[:, : model.nx, : model.nx]),
        status=_STATUSES[results.status],
        ok=results.status <= LAST_OK,
        iterations=results.iterations,
        factorizations=results.factorizations,
        cost=results.cost,
        **layout.named(dict(results.items())),
        _layout=layout,
        _filtered=filtered,
        _spec=spec.taking(log.Q, log.R),
        _log=log,
        _fixed_values=memory.est.sample.known[model.nu : -1].copy(),
        _notices=notices.take_pending(spec, memory.est.notices),
        _joint_P=results.P,
        _innovation_variance=results.innovation_variance,
    )


def warn_of_trouble(history: History) -> History:
    for text in history._notices.values():
        warnings.warn(text, RuntimeWarning, stacklevel=3)
    failed = np.flatnonzero(~history.ok)
    if len(failed):
        warnings.warn(
            f"{len(failed)} of {len(history)} samples failed: see History.status. "
            f"The first is row {failed[0]}, with {history.status[failed[0]]}",
            RuntimeWarning,
            stacklevel=3,
        )
    return history
