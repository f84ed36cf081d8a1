"""One estimator's native memory, and the calls into it."""

from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._codegen.layout import aligned_zeros as zeros
from fastmhe._codegen.layout import padded, shared_blocks
from fastmhe._codegen.structs import Convention, Struct
from fastmhe._estimators.memory.arrival import new_arrival
from fastmhe._estimators.memory.guards import new_gate, new_restarts, search_span, search_spec
from fastmhe._estimators.memory.homotopy import new_continuation
from fastmhe._estimators.memory.multi_model import new_multi_model
from fastmhe._estimators.memory.recursion import can_recurse, new_recursion
from fastmhe._estimators.memory.sample import new_log, new_sample, set_covariances
from fastmhe._estimators.memory.sqp import new_cuts, new_sqp
from fastmhe._estimators.memory.window import (
    model_function,
    new_iterate,
    new_plant,
    new_prior,
    new_window,
    set_template,
    window_qp,
)
from fastmhe._estimators.result_layout import ResultLayout
from fastmhe._formulation.noises import noises, root
from fastmhe._formulation.rows import Row, stage_rows
from fastmhe._formulation.specification import Specification
from fastmhe._io.logs import CheckedLog
from fastmhe._model import compile_functions
from fastmhe._schema import estimator as schema
from fastmhe._schema.methods import Continuation, Method, MultiModel, Recursion
from fastmhe._schema.qp import Qp
from fastmhe._schema.sqp import Cuts, Nlp
from fastmhe._schema.tolerances import LARGEST_GROWTH, WIDE
from fastmhe._schema.window import Sample, Window
from fastmhe._solver.loader import Exports
from fastmhe._solver.qp import new_linearization

MAX_BYTES = 32 << 30
_CHECKED_AT_ONCE = 4  # stages, which fill a SIMD register


class Memory:
    """For a window of up to `capacity` stages. `size_name` is to blame if that is too large.

    One that is filled `by_samples` need not solve for its older stages at each of them.
    """

    est: schema.Estimator
    homotopy: Continuation
    models: MultiModel
    recursion: Recursion | None = None

    @shared_blocks()
    def __init__(
        self,
        spec: Specification,
        capacity: int,
        size_name: str = "horizon",
        *,
        by_samples: bool = False,
    ) -> None:
        self.spec, self.capacity, self.layout = spec, capacity, ResultLayout(spec)
        self.noise = noises(spec)
        self.rows = stage_rows(spec, self.noise)
        self._refuse_excess(size_name)
        self.exports = Exports()

        functions = {"dynamics": spec.model._dynamics, "output": spec.model._output}
        functions |= {"constraint": spec.constraints.function} if spec.constraints else {}
        functions |= spec.homotopy.functions if spec.homotopy else {}
        functions |= {"halved": spec.model._halved} if spec.model._halved else {}
        compiled = compile_functions(list(functions.values()), tuple(spec.parameters))
        self.compiled = dict(zip(functions, compiled, strict=True))
        self.functions = functions
        self.calls_python = any(function.calls_python for function in compiled)

        plant = new_plant(spec, self.noise, self.rows, self.compiled, capacity)
        window = new_window(spec, self.noise, self.rows, plant, capacity)
        sample = new_sample(spec, window)
        solver, initial = self._solver(window, sample), new_prior(spec.n)
        if by_samples and can_recurse(spec, solver.nlp):
            pair = new_window(spec, self.noise, self.rows, plant, 2)
            self.recursion = new_recursion(solver.nlp, pair)
            routines = {n: self.exports[f"recursion.{n}"] for n in ("solve", "drop_stages")}
            solver.method.assign(context=self.recursion, qp=self.recursion.qp, **routines)
        initial.mean = window.scales.x0
        self.search = Memory(search_spec(spec), 2 * search_span(spec)) if spec.restarts else None
        self.est = schema.Estimator(
            update=self.exports["sample.update"],
            predict=self.exports["sample.predict"],
            window=window,
            iterate=new_iterate(window.plant.G, capacity),
            sample=sample,
            solver=solver,
            arrival=new_arrival(window, spec.arrival, self.exports),
            recovery=self._recovery(solver.nlp),
            results=self.layout.results(1),
            log=schema.Log(),
            initial=initial,
            posterior=new_prior(spec.n),
            covariance=zeros((spec.n, spec.n)),
            clip=np.array(spec.with_parameter_bounds(spec.clip) if spec.clip else zeros((2, 0))),
            repeated=new_sample(spec, window),
            is_filter=spec.horizon == 0,
            full=spec.horizon + 1 if spec.horizon else 0,
            gate=new_gate(spec),
            restarts=new_restarts(spec, self.search.est) if self.search else schema.Restarts(),
            step_check=self._step_check(window, solver.nlp.qp),
            notices=schema.Notices(
                subject=zeros((len(schema.NOTICES),), np.int64), size=zeros((len(schema.NOTICES),))
            ),
        )
        self.est.keep((self.exports, compiled))
        self._limit_differences()
        self.set_covariances()
        self.start(spec.x0, spec.P0)

    def call(self, name: str, convention: Convention, *arguments: Struct) -> Any:
        """Calls an exported function of the solver. Raises what a callback raised meanwhile."""
        result = convention.prototype(self.exports[name])(*(a.address for a in arguments))
        errors = [function.take_error() for function in self.compiled.values()]
        for function in self.search.compiled.values() if self.search else ():
            # A start may lie where the user's code cannot work. Ctrl-C must still get through.
            error = function.take_error()
            errors.append(None if isinstance(error, Exception) else error)
        for error in filter(None, errors):
            raise error
        return result

    def enter(self, name: str) -> int:
        return self.call(name, schema.entry_call, self.est)

    def start(self, x0: Array, P0: Array) -> None:
        spec, est, scales, nx = self.spec, self.est, self.est.window.scales, self.spec.model.nx
        P = np.diag([0.0] * nx + [parameter.variance for parameter in spec.parameters.values()])
        P[:nx, :nx] = P0
        est.initial.mean[: spec.n] = [*x0, *(spec.model._values[name] for name in spec.parameters)]
        est.initial.root[:, : spec.n] = root(P).T
        noise = np.sqrt(self.noise.G**2 @ self.noise.variance)
        deviation = np.sqrt(np.diag(P) + (spec.horizon or 1) * noise**2)
        scales.initial_deviation[:] = np.where(
            deviation > 0, deviation, abs(scales.x0[: spec.n]) + 1
        )
        # Until a sensor tells better.
        sizes = np.array(
            [scales.initial_deviation, np.ptp(spec.state_bounds, axis=0), WIDE * noise]
        )
        scales.resolution[:] = np.where(sizes > 0, sizes, np.inf).min(axis=0)
        scales.noise[:] = np.sqrt(self.noise.variance)
        scales.least_variance[:], scales.lost[:], scales.measured_samples = np.inf, 0, 0
        est.window.plant.layers.width[:] = est.window.plant.layers.count = 0
        est.arrival.largest_trace = LARGEST_GROWTH * np.trace(P)
        est.sample.known[: spec.model.nu] = 0
        if spec.homotopy:
            self.homotopy.problem.linear.history[0] = np.nan
            self.homotopy.steps = max(1, len(spec.homotopy.schedule) - 1)
        if spec.mixture:
            self.models.weights[:] = self.models.previous[:] = spec.mixture.weights0
            est.sample.known[spec.model.nu :][: len(self.models.weights)] = spec.mixture.weights0
        self.enter("sample.reset")

    def started_from(self) -> tuple[Array, Array]:
        """The x0 and P0 of the last start."""
        initial, nx = self.est.initial, self.spec.model.nx
        return initial.mean[:nx].copy(), initial.root[:, :nx].T @ initial.root[:, :nx]

    def set_rows(self, rows: list[Row]) -> None:
        """The rows of new stages. A state that awaits its measurement takes its new bounds too."""
        window, layout, self.rows = self.est.window, self.est.window.rows, rows
        set_template(layout.template, rows)
        self._limit_differences()
        if self.search:
            self.search.spec = search_spec(self.spec)
            self.search.set_rows(rows)
        if not self.est.updated:
            states = slice(layout.first_state, layout.first_noise)
            window.penalties.lower[window.stages - 1, states] = layout.template.lower[0, states]
            window.penalties.upper[window.stages - 1, states] = layout.template.upper[0, states]

    def set_covariances(self, Q: Array | None = None, R: Array | None = None) -> None:
        """Those of the coming calls. None is the estimator's own."""
        set_covariances(self.est.sample, Q, self.spec.R if R is None else R)

    def take_notices(self, other: "Memory", *kinds: int) -> None:
        own, theirs = self.est.notices, other.est.notices
        for notice in kinds:
            if (theirs.raised & ~own.raised) >> notice & 1 or (
                (theirs.raised & own.pending) >> notice & 1
                and theirs.size[notice] > own.size[notice]
            ):
                own.assign(raised=own.raised | 1 << notice, pending=own.pending | 1 << notice)
                own.subject[notice], own.size[notice] = theirs.subject[notice], theirs.size[notice]

    def load(self, log: CheckedLog, results: schema.Results) -> None:
        self.est.log = new_log(log, results, self.est.sample)

    def unload(self) -> None:
        self.est.log = schema.Log()
        self.set_covariances()

    def forecast(self, U: Array) -> Array:
        window, plant = self.est.window, self.est.window.plant
        (nw, ld), known = plant.G.shape, np.tile(self.est.sample.known, (len(U), 1))
        known[:, : plant.nu], known[:, -1] = U, plant.dt
        known[:-1, -1 - plant.ramps : -1] = np.diff(U, axis=0)[:, : plant.ramps]
        x = zeros((len(U) + 1, ld))
        x[0] = self.est.iterate.x[window.stages - 1]
        jacobians = {"A": zeros((1, plant.n, ld)), "G": zeros((1, nw, ld))}
        ahead = schema.Forecast(x=x, w=zeros((1, nw)), known=known, **jacobians)
        self.call("logs.forecast", schema.forecast_call, plant, ahead)
        return x[1:, : plant.nx].copy()

    def _limit_differences(self) -> None:
        bounds = self.spec.with_parameter_bounds(self.spec.clip or self.spec.x_bounds)
        for function in self.compiled.values():
            function.stay_within(bounds)

    def _refuse_excess(self, name: str) -> None:
        width = padded(self.spec.n + len(self.noise.variance))
        doubles = 3 * self.spec.n * width + len(self.rows) * (width + 20) + 12 * width
        needed = 8 * doubles * self.capacity * (2 if self.spec.homotopy else 1)
        if needed > MAX_BYTES:
            raise ValueError(
                f"{name} makes a window of {self.capacity:,} samples, which would take about "
                f"{needed >> 30:,} GiB for this model. The limit is {MAX_BYTES >> 30} GiB."
            )

    def _step_check(self, window: Window, qp: Qp) -> schema.StepCheck:
        if not self.spec.model._has_fixed_steps:
            return schema.StepCheck()
        (nw, ld), n = window.plant.G.shape, self.spec.n
        return schema.StepCheck(
            active=True,
            qp=window_qp(window, 2, 0) if self.spec.horizon == 0 else qp,
            halved=model_function(self.compiled, "halved"),
            defects=zeros((self.capacity, ld)),
            **{name: zeros((n,)) for name in ("motion", "whitened")},
            factors=zeros((2, n, n)),
            total=zeros((1, n)),
            covariance=zeros((1, n, n)),
            known=zeros((_CHECKED_AT_ONCE, window.known_for_f.shape[1])),
            w=zeros((_CHECKED_AT_ONCE, nw)),
            **{name: zeros((_CHECKED_AT_ONCE, ld)) for name in ("middle", "end")},
            A=zeros((_CHECKED_AT_ONCE, n, ld)),
            G=zeros((_CHECKED_AT_ONCE, nw, ld)),
        )

    def _nlp(self, window: Window, one_step: bool) -> Nlp:
        spec, outputs = self.spec, window.rows.channel[: window.rows.first_constraint]
        robust = [i for i, loss in enumerate(spec.v_loss) if loss or spec.has_exact_outputs]
        quadratic_rows = min(robust, default=spec.model.ny)
        if (
            window.sites.active
            and not robust
            and all(r.lower < r.upper for r in self.rows[spec.model.ny :])
        ):
            quadratic_rows = len(self.rows)
        qp = window_qp(window, self.capacity, quadratic_rows)
        sole = spec.model._output.sole_unknowns(tuple(spec.parameters))
        qp.residuals.index[: len(outputs)] = [sole[i] for i in outputs]
        own = [self.compiled.get(name) for name in ("dynamics", "output", "constraint")]
        is_plain = not (spec.model._angles or spec.model._quaternions or spec.has_cauchy_loss)
        affine = is_plain and all(function.affine for function in own if function)
        smooth = is_plain and all(function.smooth for function in own if function)
        return Nlp(
            problem=window,
            linearize=self.exports["linearize.linearize"],
            window=window,
            qp=qp,
            cuts=Cuts() if affine or smooth or one_step else new_cuts(window, qp),
            affine=affine,
            reweights=spec.has_cauchy_loss,
            keeps_penalties=not (spec.has_cauchy_loss or window.sites.active),
        )

    def _solver(self, window: Window, sample: Sample) -> schema.Solver:
        spec, exports, one_step = self.spec, self.exports, self.spec.rti or self.spec.horizon == 0
        nlp = self._nlp(window, one_step)
        ignore, dense_rows = exports["direct.ignore"], nlp.qp.dense_rows
        method = Method(context=nlp, qp=nlp.qp, close_stage=ignore, drop_stages=ignore)
        method.assign(solve=exports["direct.solve"])
        if spec.homotopy:
            linearize = exports["homotopy.problem.linearize_problem"]
            path = self.homotopy = new_continuation(spec.homotopy, nlp, self.compiled, linearize)
            names, dense_rows = ("solve", "close_stage", "drop_stages"), path.nlp.qp.dense_rows
            method.assign(context=path, **{n: exports[f"homotopy.continuation.{n}"] for n in names})
            if path.schedule[-1] < 1:
                method.assign(qp=path.nlp.qp, first_output=window.rows.first_constraint)
        if spec.mixture:
            method.context = self.models = new_multi_model(spec.mixture, nlp, sample.known)
            method.assign(
                **{n: exports[f"multi_model.fixed_point.{n}"] for n in ("solve", "close_stage")}
            )
        sqp = new_sqp(window, dense_rows, tol=spec.tol, max_iter=spec.max_iter, one_step=one_step)
        return schema.Solver(
            nlp=nlp,
            sqp=sqp,
            method=method,
            real_time=spec.rti,
            previous=zeros((self.layout.ld,)),
            covariance=zeros((spec.n, spec.n)),
        )

    def _recovery(self, nlp: Nlp) -> schema.Recovery:
        spec, ny, window, affine = self.spec, self.spec.model.ny, nlp.window, nlp.affine
        # These promise the Kalman filter's answer, or deal with outliers in their own way.
        takes_all = spec.horizon == 0 or any(spec.v_loss) or (affine and len(self.rows) == ny)
        has_layers = not affine and window.rows.first_state < window.rows.first_noise
        return schema.Recovery(
            iterate=new_iterate(window.plant.G, self.capacity),
            y=zeros((ny,)),
            y_variance=zeros((ny,)),
            slope=zeros((self.capacity, len(self.rows))),
            qp=new_linearization(nlp.qp) if has_layers else Qp(),
            last_state=zeros((self.layout.ld,)),
            rejects_absurd=not takes_all,
        )
