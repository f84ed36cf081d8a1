"""The verbs that all estimators share. The per-sample ones are in csrc/runner.pyx."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._estimators import notices, runs, snapshot, storage
from fastmhe._estimators.history import History, history, warn_of_trouble
from fastmhe._estimators.memory import Memory
from fastmhe._estimators.past import Past, Recorder
from fastmhe._ext.estimate import Estimate
from fastmhe._ext.runner import Runner
from fastmhe._formulation.specification import MAX_HORIZON, Specification, check_start
from fastmhe._io import frames, labelled, logs
from fastmhe._io.logs import CheckedLog
from fastmhe._model import Model, parameters

_FIRST_CAPACITY = 64
# Other libraries let a program assign these. Here that would silently change nothing.
_SETTINGS = frozenset(
    ("x", "P", "Q", "R", "x0", "P0", "horizon", "params", "x_bounds", "w_bounds", "v_bounds")
    + ("arrival", "point", "gate", "restarts", "tol", "max_iter", "time_limit")
)


class BaseEstimator(Runner):
    """What MHE, MultiModelMHE, KalmanFilter and EKF have in common."""

    _kind: str
    _memory: Memory
    _last_run = logs.LastRow()

    @property
    def model(self) -> Model:
        """The model that the estimator was built with."""
        return self._memory.spec.model

    def run(
        self,
        Y: ArrayLike,
        U: ArrayLike | None = None,
        *,
        t: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
    ) -> History:
        """`step` over the rows of a log, in compiled code. Warns once if any sample failed.

        Args:
            Y: The measurements, one row per sample. A table's columns are matched by name.
            U: The inputs. Row k is applied after y[k].
            t: Each row's time. A following call with `t` continues on the same clock. A table's
                time index or time column serves too.
            Q, R: A covariance for each row, in place of the estimator's own. A row's Q belongs to
                the step after it, and is not scaled by its length.

        Example:
            >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
            >>> kf.run([2.0, np.nan, 1.0]).x.ravel()
            array([1., 1., 1.])
        """
        log = logs.with_noise(self.model, logs.check_log(self.model, Y, U, t), Q, R)
        return warn_of_trouble(self._run(log))

    def smooth(
        self,
        Y: ArrayLike,
        U: ArrayLike | None = None,
        *,
        t: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
    ) -> History:
        """Solves the whole log as one problem from x0 and P0. The estimator stays as it was.

        `Y`, `U`, `t`, `Q` and `R` are as for `run`.

        Example:
            >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
            >>> kf.smooth([2.0, 6.0]).x.ravel()
            array([2., 4.])
        """
        log = logs.with_noise(self.model, logs.check_log(self.model, Y, U, t), Q, R)
        with self._exclusive():
            start = runs.Start.of(self._memory, log)
            results = runs.smooth(self._memory, start, log)
            smoothed = history(self._memory, log, results, partial(runs.filtered, start, log))
        return warn_of_trouble(smoothed)

    def forecast(self, U: ArrayLike | None = None, *, steps: int | None = None) -> Array:
        """The states after the current sample, without noise or bounds.

        Args:
            U: The inputs, one row per step.
            steps: How many steps to take with the last input, in place of `U`.

        Example:
            >>> kf = fm.KalmanFilter(fm.Model.linear(0.5, None, 1), Q=1, R=1, x0=8, P0=1)
            >>> kf.forecast(steps=3).ravel()
            array([4., 2., 1.])
        """
        model = self.model
        if U is None and steps is None:
            raise ValueError("forecast needs the inputs U, or a number of steps.")
        count = None if steps is None else checks.whole(steps, "steps", 0, MAX_HORIZON)
        with self._exclusive():
            memory = self._memory
            if U is None:
                self._require_input("U")
                inputs = np.tile(memory.est.sample.known[: model.nu], (count or 0, 1))
            else:
                inputs = logs.check_inputs(model, U)
            if count not in (None, len(inputs)):
                raise ValueError(f"steps is {count}, but U has {len(inputs)} rows.")
            return memory.forecast(inputs)

    def reset(self, x0: ArrayLike | None = None, P0: ArrayLike | None = None) -> None:
        """Starts again, from the constructor's x0 and P0 unless others are given.

        Example:
            >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
            >>> kf.reset(x0=4)
            >>> kf.step(2.0).x
            array([3.])
        """
        spec = self._memory.spec
        start = check_start(
            self.model, spec.x0 if x0 is None else x0, spec.P0 if P0 is None else P0
        )
        with self._exclusive():
            self._memory.start(*start)
            self._last_run = BaseEstimator._last_run

    def set_params(
        self, values: Mapping[str, ArrayLike] | None = None, /, **named: ArrayLike
    ) -> None:
        """Changes fixed parameters from now on. Earlier samples keep the values that they had.

        Give a mapping of `values`, or `named` ones.

        Example:
            >>> decay = fm.Model.discrete(
            ...     lambda x, u, p: p["a"] * x, lambda x, u, p: x, states=1, params={"a": 0.5}
            ... )
            >>> ekf = fm.EKF(decay, Q=1, R=1, x0=1, P0=1)
            >>> ekf.set_params(a=0.9)
            >>> ekf.predict()
            array([0.9])
        """
        spec = self._memory.spec
        estimated, shapes = dict(spec.parameter_shapes), self.model._shapes
        fixed = [] if spec.mixture else [name for name, _ in shapes if name not in estimated]
        if not isinstance(values, Mapping | None):
            raise TypeError(f"set_params takes a mapping or keywords, not {values!r}.")
        given = {**(values or {}), **named}
        for name in given:
            if name not in fixed:
                raise ValueError(f"{name!r} is not among the fixed parameters, which are {fixed}.")
        changes, nu = parameters.changes(shapes, given), self.model.nu
        with self._exclusive():
            est = self._memory.est
            for place, entries in changes:
                est.sample.known[nu:][place] = entries
                if not est.updated:
                    est.window.known_for_h[est.window.stages - 1, nu:][place] = entries

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the running state to `path`. An existing file is replaced whole or not at all.

        Example:
            >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
            >>> kf.save("state.npz")
        """
        with self._exclusive():
            storage.write(path, self._kind, self._memory, self._snapshot())

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Continues from the file at `path`, which an estimator built the same way has saved.

        Example:
            >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
            >>> kf.save("state.npz")
            >>> _ = kf.step(100.0)
            >>> kf.restore("state.npz")
            >>> kf.step(2.0).x
            array([1.])
        """
        with self._exclusive():
            spec, saved = storage.read(path, self._kind, self._memory.spec)
            try:
                self._rebuild(spec, saved)
            except (ValueError, KeyError, TypeError, OverflowError) as error:
                raise storage.damaged(path, error) from None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SETTINGS:
            raise AttributeError(
                f"{name} cannot be assigned. Use reset(x0, P0), update(y, R=...), set_params or "
                "set_bounds, or build a new estimator."
            )
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        with self._exclusive():
            return _revive, (type(self), self._memory.spec, self._snapshot())

    def __repr__(self) -> str:
        horizon = self._memory.spec.horizon
        window = "" if horizon == 0 else f", horizon={horizon}"
        return f"{type(self).__name__}({self.model!r}{window})"

    def _run(self, log: CheckedLog) -> History:
        with self._exclusive(), self._undone_on_error():
            self._make_room(len(log.Y), "Y", log.Q, log.R)
            self._continue_clock(log)
            results = self._memory.layout.results(len(log.Y))
            runs.run(self._memory, log, results)
            if len(log.Y):
                self._last_run = logs.last_row(log, self._memory.est.samples)
            return history(self._memory, log, results)

    def _rebuild(
        self, spec: Specification, saved: snapshot.Snapshot | None = None, room: int = 0
    ) -> None:
        """Moves to new memory. On any error the old memory stays in use."""
        if spec.horizon is None:
            capacity = max(_FIRST_CAPACITY, room, len(saved["states"]) + 1 if saved else 0)
        else:
            capacity = max(2, spec.horizon + 1)
        memory = Memory(spec, capacity, by_samples=True)
        if saved:
            snapshot.put(memory, saved)
            self._last_run = logs.LastRow(
                float(saved["last_time"]),
                int(saved["last_time_samples"]),
                float(saved.get("last_time_origin", np.nan)),
            )
        if hasattr(self, "_memory"):
            old = self._memory.est.notices
            memory.est.notices.assign(raised=old.raised, pending=old.pending)
            memory.est.notices.assign(subject=old.subject.copy(), size=old.size.copy())
        self._memory, self._recorder = memory, Recorder(memory) if memory.recursion else None
        self._bind(
            memory.layout,
            estimator=memory.est,
            capacity=capacity if spec.horizon is None else -1,
            calls_python=memory.calls_python,
            continuous=spec.model._continuous,
        )

    def _past(self, stages: int) -> Past:
        assert self._recorder
        return self._recorder.past(stages)

    def _give_notice(self, stacklevel: int = 2) -> None:
        for text in notices.take_pending(self._memory.spec, self._memory.est.notices).values():
            warnings.warn(text, RuntimeWarning, stacklevel)

    def _snapshot(self) -> snapshot.Snapshot:
        keys = ("last_time", "last_time_samples", "last_time_origin")
        clock = dict(zip(keys, map(np.array, self._last_run), strict=True))
        return snapshot.take(self._memory) | clock

    def _make_room(self, samples: int, name: str, Q: Array | None, R: Array | None) -> None:
        """For more samples, with these rows of covariances."""
        memory, needed = self._memory, self._memory.est.window.stages + samples
        spec, room = memory.spec.taking(Q, R), memory.capacity
        if memory.spec.horizon is None and needed > memory.capacity:
            if needed > MAX_HORIZON:
                raise ValueError(
                    f"{name} would take the window past {MAX_HORIZON:,} samples. Set a horizon."
                )
            room = max(needed, 2 * room)
        if spec is not memory.spec or room > memory.capacity:
            self._rebuild(spec, self._snapshot(), room)

    def _continue_clock(self, log: CheckedLog) -> None:
        """The last run had to guess the step after its last row. Redoes it with the true one."""
        est = self._memory.est
        if self._last_run.samples != est.samples or est.updated:
            return
        dt = logs.step_since(self.model, self._last_run, log)
        if dt is None or (dt and log.t is None):
            return
        est.sample.assign(dt=dt, has_u=False)
        self._memory.enter("logs.retime")

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        self._lock()
        try:
            yield
        finally:
            self._unlock()

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """An exception from a callback leaves the window half solved, so go back to before it."""
        saved = self._snapshot() if self._memory.calls_python else None
        try:
            yield
        except BaseException:
            if saved:
                self._rebuild(self._memory.spec, saved)
            raise

    @contextmanager
    def _covariances(self, Q: Array | None, R: Array | None, samples: int) -> Iterator[None]:
        self._make_room(samples, "This sample", *(c if c is None else c[None] for c in (Q, R)))
        if Q is None and R is None:
            yield
            return
        self._memory.set_covariances(Q, R)
        try:
            yield
        finally:
            self._memory.set_covariances()

    def _require_input(self, name: str) -> None:
        if self.model.nu and not self._memory.est.sample.has_input:
            raise ValueError(
                f"{name} is missing. The model has {checks.counted(self.model.nu, 'input')}, "
                "and none has been given yet."
            )

    def _check_delay(self, delay: Any) -> int:
        delay, held = checks.whole(delay, "delay", 0, 2**62), self._memory.est.window.stages - 1
        if delay > held and self._memory.spec.horizon == 0:
            raise ValueError(f"delay is {delay}, but a filter keeps no past samples. Use MHE.")
        if delay > held:
            raise ValueError(
                f"delay is {delay}, so the measurement is older than the window, which reaches "
                f"{checks.counted(held, 'sample')} back. A longer horizon keeps more."
            )
        return delay

    def _checked(
        self,
        updates: int,
        predicts: int,
        y: Any,
        u: Any,
        dt: Any,
        Q: Any = None,
        R: Any = None,
        delay: Any = 0,
        replace: Any = False,
    ) -> Estimate | Array:
        """update, predict and step for whatever the runner does not take itself."""
        model, delay = self.model, self._check_delay(delay)
        replace = checks.flag(replace, "replace")
        if updates:
            y, u = logs.check_sample(model, y, u)
        if u is not None:
            u = checks.vector(frames.sample(u, model.inputs, "u"), "u", model.nu, "input")
            checks.require_finite(u, "u")
        elif predicts:
            self._require_input("u")
        dt = model._step if dt is None else checks.positive(dt, "dt", or_zero=True)
        dt = dt and logs.check_steps(model, np.array([dt]), "dt")[0]
        if R is not None:
            R = labelled.covariance(R, "R", model, "output", definite=True)
        if Q is not None:
            Q = labelled.covariance(Q, "Q", model, "noise")

        with self._undone_on_error(), self._covariances(Q, R, bool(predicts)):
            sample = self._memory.est.sample
            sample.assign(has_u=u is not None, dt=dt)
            sample.u[:] = 0 if u is None else u
            estimate = self._update(y, delay, replace) if updates else None
            if predicts:
                self._memory.enter("sample.predict")
            elif self._memory.calls_python:
                # Now, while an error can still be undone: a snapshot would do it unguarded.
                self._memory.enter("sample.settle")
        self._give_notice(3)
        return estimate or self._state()

    def _update(self, y: Array, delay: int, replace: bool) -> Estimate:
        memory = self._memory
        memory.est.sample.y[:] = y
        try:
            memory.est.sample.assign(delay=delay, replaces=replace)
            if self._memory.enter("sample.update") < 0:
                raise ValueError(notices.CHANGED_INPUT)
        finally:
            memory.est.sample.assign(delay=0, replaces=False)
        return self._estimate()


def _revive(
    cls: type[BaseEstimator], spec: Specification, saved: snapshot.Snapshot
) -> BaseEstimator:
    estimator = cls.__new__(cls)
    estimator._rebuild(spec, saved)
    return estimator
