"""One estimator's native memory, built from its spec."""

import ctypes
from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._codegen.layout import aligned_zeros, padded
from fastmhe._estimators.result_layout import ResultLayout
from fastmhe._ext.runner import CLOCK
from fastmhe._formulation.options import DeadZoneArrival
from fastmhe._formulation.rows import Row, channels, noises, root, stage_rows
from fastmhe._formulation.specification import ARRIVAL_RULES, Specification
from fastmhe._io.logs import CheckedLog
from fastmhe._model import compile_functions
from fastmhe._qp import Qp, new_qp
from fastmhe._solver import loader, state

MAX_BYTES = 32 << 30
ROW_FIELDS = ("lower", "upper", "softness", "cap", "nominal")
ACCELERATION_DEPTH = 4
# Past this many stages, acceleration keeps one old step only, to save memory.
LONG_WINDOW = 100_000
# The dead-zone rule stops forgetting once the trace of P has grown by this factor.
LARGEST_GROWTH = 1e8

_PERFORM = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)


class Memory:
    """Memory for a window of up to `capacity` stages. `assembly.new_memory` completes it."""

    def __init__(self, spec: Specification, capacity: int, size_name: str) -> None:
        self.spec, self.capacity, self.layout = spec, capacity, ResultLayout(spec)
        self.noise = noises(spec)
        self.rows = stage_rows(spec, self.noise)
        self._refuse_excess(size_name)
        self.library = loader.library()
        self.entry = loader.entry_address(self.library)
        self._perform = _PERFORM(self.entry)

        functions = {"dynamics": spec.model._dynamics, "output": spec.model._output}
        functions |= {"constraint": spec.constraints.function} if spec.constraints else {}
        functions |= spec.homotopy.functions if spec.homotopy else {}
        compiled = compile_functions(list(functions.values()), tuple(spec.parameters))
        self.compiled = dict(zip(functions, compiled, strict=True))
        self.calls_python = any(function.calls_python for function in compiled)

        self.est = est = state.Estimator(
            plant=self._plant(),
            rows=self._rows(),
            window=self._window(),
            point=self._point(),
            sample=self._sample(),
            prior=self._prior(),
            settings=self._settings(),
            search=self._search(),
            fallback=self._fallback(),
            results=self.layout.results(1),
            log=state.Log(),
            qp=self.new_qp(),
        )
        est.keep((self.library, compiled))
        self.set_rows(self.rows)
        self.set_measurement_covariance(spec.R)

    def perform(self, action: int) -> int:
        """Raises what a callback raised meanwhile."""
        outcome = self._perform(self.est.address, action)
        for error in [function.take_error() for function in self.compiled.values()]:
            if error:
                raise error
        return outcome

    def addresses(self) -> dict[str, int]:
        """What `Runner` reads and writes without going through Python."""
        est = self.est
        return {
            "perform": self.entry,
            "y": est.sample.y.ctypes.data,
            "u": est.sample.u.ctypes.data,
            "dt": est.sample.address_of("dt"),
            "has_u": est.sample.address_of("has_u"),
            "has_input": est.address_of("has_input"),
            "stages": est.window.address_of("stages"),
            "z": est.point.z.ctypes.data,
            "record": est.results.status.ctypes.data,
        }

    def start(self, x0: Array, P0: Array) -> None:
        spec, est, nx = self.spec, self.est, self.spec.model.nx
        P = np.diag([0.0] * nx + [parameter.variance for parameter in spec.parameters.values()])
        P[:nx, :nx] = P0
        est.plant.x0[: spec.n] = [*x0, *(spec.model.params[name] for name in spec.parameters)]
        est.plant.root0[:, : spec.n] = root(P).T
        jitter = est.plant.jitter
        spread = np.sqrt(np.diag(P) + (spec.horizon or 1) * jitter**2)
        est.plant.spread[:] = np.where(spread > 0, spread, np.abs(est.plant.x0[: spec.n]) + 1)
        limits = [est.plant.spread, spec.z_bounds[1] - spec.z_bounds[0]]
        limits.append(np.where(jitter > 0, 1e3 * jitter, np.inf))
        est.plant.typical[:] = np.min(limits, axis=0)
        est.prior.largest_trace = LARGEST_GROWTH * np.trace(P)
        est.sample.known[: spec.model.nu] = 0
        if spec.homotopy:
            est.homotopy.history[0] = np.nan
            est.homotopy.steps = max(1, len(spec.homotopy.schedule) - 1)
        if spec.mixture:
            est.mixture.weights[:] = est.mixture.previous[:] = spec.mixture.weights0
            est.sample.known[spec.model.nu : -1] = spec.mixture.weights0
        self.perform(state.RESET)

    def set_rows(self, rows: list[Row]) -> None:
        """The rows of new stages. A state that awaits its measurement takes its new bounds too."""
        est, self.rows = self.est, rows
        for name in ROW_FIELDS:
            getattr(est.rows, name)[:] = [getattr(row, name) for row in rows]
        if est.window.stages and not est.updated:
            states = slice(est.rows.first_state, est.rows.first_noise)
            est.qp.lower[est.window.stages - 1, states] = est.rows.lower[states]
            est.qp.upper[est.window.stages - 1, states] = est.rows.upper[states]

    def set_measurement_covariance(self, R: Array) -> None:
        sample, variances = self.est.sample, np.diag(R)
        sample.variances[:] = variances
        sample.correlation[:] = R / np.sqrt(variances) / np.sqrt(variances)[:, None]
        sample.correlated = bool(np.count_nonzero(R) > len(R))

    def load(self, log: CheckedLog, results: state.Results) -> None:
        self.est.log.assign(Y=log.Y, U=log.U, dt=log.dt, results=results)

    def unload(self) -> None:
        self.est.log = state.Log()

    def function(self, name: str) -> state.ModelFunction:
        compiled = self.compiled.get(name)
        address, context = (compiled.address, compiled.context) if compiled else (0, 0)
        return state.ModelFunction(call=address, context=context)

    def is_affine(self, *names: str) -> bool:
        present = [self.compiled[name] for name in names if name in self.compiled]
        return all(function.affine for function in present) and not self.spec.model._angles

    def stages(self, *shape: int, dtype: Any = np.float64) -> Any:
        return aligned_zeros((self.capacity, *shape), dtype)

    def new_qp(self) -> Qp:
        rows, correlated = self.rows, channels(self.rows, "correlated_w")
        robust = [i for i, loss in enumerate(self.spec.v_loss) if loss]
        dense = len(channels(rows, "y", "v", "g", "correlated_w"))
        qp = new_qp(
            self.capacity,
            self.noise.G,
            dense_rows=dense,
            plain_rows=min(robust, default=self.spec.model.ny),
            state_picks=channels(rows, "x"),
            noise_picks=channels(rows, "w_loss", "w"),
            varying_G=self.spec.model._G is None,
            rows_read_noise=bool(correlated),
        )
        qp.noise_scale[:] = np.sqrt(self.noise.variance)
        sole = self.spec.model._output.sole_unknowns(tuple(self.spec.parameters))
        qp.pick[: len(channels(rows, "y", "v"))] = [sole[i] for i in channels(rows, "y", "v")]
        if correlated:
            qp.D[:, dense - len(correlated) :] = self.noise.factor[correlated]
        return qp

    def _refuse_excess(self, name: str) -> None:
        width = padded(self.spec.n + len(self.noise.variance))
        doubles = 3 * self.spec.n * width + len(self.rows) * (width + 20) + 12 * width
        needed = 8 * doubles * self.capacity * (2 if self.spec.homotopy else 1)
        if needed > MAX_BYTES:
            raise ValueError(
                f"{name} makes a window of {self.capacity:,} samples, which would take about "
                f"{needed >> 30:,} GiB for this model. The limit is {MAX_BYTES >> 30} GiB."
            )

    def _vector(self) -> Array:
        return aligned_zeros((self.layout.ld,))

    def _square(self) -> Array:
        return aligned_zeros((self.layout.n, self.layout.ld))

    def _plant(self) -> state.Plant:
        model, n = self.spec.model, self.spec.n
        arguments = model.nw if model._G is None else 0
        return state.Plant(
            n=n,
            nx=model.nx,
            nu=model.nu,
            ny=model.ny,
            dt=model._step,
            **{name: self.function(name) for name in ("dynamics", "output", "constraint")},
            angles=np.array(model._angles, np.int64),
            noise_variance=self.noise.variance,
            noise_arguments=arguments,
            noise_factor=self.noise.factor,
            model_noise=self.stages(arguments),
            x0=self._vector(),
            root0=self._square(),
            jitter=np.sqrt(self.noise.G**2 @ self.noise.variance),
            spread=np.zeros(n),
            typical=np.zeros(n),
        )

    def _rows(self) -> state.Rows:
        rows, nx = self.rows, self.spec.model.nx
        drifts = [parameter.drift for parameter in self.spec.parameters.values()]
        constant = [r.kind == "x" and r.channel >= nx and not drifts[r.channel - nx] for r in rows]
        return state.Rows(
            **{name: np.zeros(len(rows)) for name in ROW_FIELDS},
            bounded_outputs=np.array(channels(rows, "v"), np.int64),
            first_constraint=len(channels(rows, "y", "v")),
            first_correlated=len(channels(rows, "y", "v", "g")),
            first_state=len(channels(rows, "y", "v", "g", "correlated_w")),
            first_noise=len(rows) - len(channels(rows, "w_loss", "w")),
            last_stage_only=np.array(constant, np.int64),
        )

    def _window(self) -> state.Window:
        model, horizon = self.spec.model, self.spec.horizon
        known = model.nu + len(model.params) + 1
        return state.Window(
            full=horizon + 1 if horizon else 0,
            y=self.stages(model.ny),
            variances=self.stages(model.ny),
            correlated=self.stages(dtype=np.int64),
            correlation=self.stages(model.ny, model.ny),
            observed=self.stages(known),
            applied=self.stages(known),
            filtered=self.stages(self.layout.ld),
            outdated=self.stages(dtype=np.int64),
        )

    def _point(self) -> state.Point:
        nw = len(self.noise.variance)
        return state.Point(z=self.stages(self.layout.ld), w=self.stages(nw), eta=self._vector())

    def _sample(self) -> state.Sample:
        model = self.spec.model
        return state.Sample(
            y=np.zeros(model.ny),
            u=np.zeros(model.nu),
            variances=np.zeros(model.ny),
            correlation=np.zeros((model.ny, model.ny)),
            known=np.array([*np.zeros(model.nu), *model.params.values(), model._step]),
        )

    def _prior(self) -> state.Prior:
        arrival = self.spec.arrival
        if isinstance(arrival, str):
            rule, tuning = ARRIVAL_RULES[arrival], []
        else:
            rule = state.DEAD_ZONE if isinstance(arrival, DeadZoneArrival) else state.FORGETTING
            tuning = list(vars(arrival).values())
        return state.Prior(
            rule=rule,
            tuning=np.array(tuning, float),
            mean=self._vector(),
            root=self._square(),
            notes=np.zeros(3),
            next_mean=self._vector(),
            next_root=self._square(),
            next_notes=np.zeros(3),
            scratch=np.zeros((2, self.layout.ld)),
            noise_scratch=np.zeros(len(self.noise.variance)),
        )

    def _settings(self) -> state.Settings:
        spec, is_filter = self.spec, self.spec.horizon == 0
        clip = spec.with_parameter_bounds(spec.clip) if spec.clip else np.zeros((2, 0))
        affine = self.is_affine("dynamics", "output", "constraint")
        # These promise the Kalman filter's answer, or deal with outliers in their own way.
        takes_all = is_filter or any(spec.v_loss) or (affine and len(self.rows) == len(spec.R))
        return state.Settings(
            tol=spec.tol,
            max_iter=spec.max_iter,
            time_limit=spec.time_limit or 0.0,
            clock=CLOCK,
            affine=affine,
            one_step=spec.rti or is_filter,
            rejects_absurd=not takes_all,
            is_filter=is_filter,
            clip=np.array(clip),
            reuse=True,
        )

    def _search(self) -> state.Search:
        ld, nw = self.layout.ld, len(self.noise.variance)
        slots = 1 + (ACCELERATION_DEPTH if self.capacity <= LONG_WINDOW else 1)
        most_rows = 2 * len(self.rows) + nw if self.spec.homotopy else len(self.rows)
        return state.Search(
            base=self._point(),
            goal=self._point(),
            shortcut=self._point(),
            anchor=self._vector(),
            margin=self._vector(),
            old_margin=self._vector(),
            goals=np.zeros((slots, ld + self.capacity * (ld + nw))),
            steps=np.zeros((slots, ld + self.capacity * (nw + most_rows))),
            gram=np.zeros((slots, slots)),
            system=np.zeros((slots, slots)),
        )

    def _fallback(self) -> state.Fallback:
        ny = self.spec.model.ny
        return state.Fallback(
            point=self._point(),
            last_state=self._vector(),
            y=np.zeros(ny),
            variances=np.zeros(ny),
            known=np.zeros_like(self._sample().known),
            cap=self.stages(len(self.rows)),
            outputs=np.zeros(ny),
            sensitivity=aligned_zeros((ny, self.layout.ld)),
        )
