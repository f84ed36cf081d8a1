"""The native memory of a bank of filters, and its passes over logs."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from fastmhe._calibration.experiments import Experiment
from fastmhe._checks import Array
from fastmhe._codegen.layout import aligned_zeros as zeros
from fastmhe._codegen.layout import padded
from fastmhe._estimators.memory.sample import correlations
from fastmhe._estimators.memory.window import new_iterate, new_plant, new_window, window_qp
from fastmhe._formulation.noises import ldl, noises
from fastmhe._formulation.rows import stage_rows
from fastmhe._formulation.specification import Specification, is_correlated, variances
from fastmhe._model import compile_functions
from fastmhe._progress import pieces
from fastmhe._schema import calibration as schema
from fastmhe._schema.qp import Residuals
from fastmhe._solver.loader import Exports


class Settings(NamedTuple):
    """One row for each filter."""

    values: Array  # of all the model's parameters
    Q: Array
    R: Array
    slack: Array


@dataclass(frozen=True, eq=False)
class Pass:
    settings: Settings
    wanted: Literal["costs", "differences", "trace", "smoothed"]
    determinant: bool = True


class Outcome(NamedTuple):
    cost: Array
    gradient: Array
    information: Array
    failed_row: int  # or -1
    error: Exception | None  # from a callback
    # Of the first filter, if they were wanted.
    predicted: Array
    innovation: Array  # in deviations
    variance: Array
    smoothed: Array


class FilterBank:
    def __init__(self, spec: Specification, capacity: int) -> None:
        spec = replace(spec, varying_correlations=is_correlated(spec.Q[None]))
        self.spec, self.capacity, self._exports = spec, capacity, Exports()
        model, noise, n, ld = spec.model, noises(spec), spec.n, padded(spec.n)
        functions = compile_functions([model._dynamics, model._output], tuple(spec.parameters))
        self._compiled = dict(zip(("dynamics", "output"), functions, strict=True))
        clip = spec.with_parameter_bounds(spec.clip or spec.x_bounds)
        for function in functions:
            function.stay_within(clip)
        rows = stage_rows(spec, noise)
        plant = new_plant(spec, noise, rows, self._compiled, capacity)
        window = new_window(spec, noise, rows, plant, capacity)
        window.known_for_h, window.plant.has_instants = window.known_for_f, True
        window.noise_variance[:] = noise.variance
        qp, columns = window_qp(window, capacity, 0), padded(n + len(noise.variance) + model.nx)

        def beliefs() -> schema.Beliefs:
            U = np.zeros((capacity, n, n))
            return schema.Beliefs(offset=zeros((capacity, ld)), U=U, D=np.zeros((capacity, n)))

        errors = Residuals(C=zeros((capacity, model.nx, ld)), offset=zeros((capacity, model.nx)))
        errors.C[:] = np.eye(model.nx, ld)
        by_filter = ("cost", "gradient", "noise", "innovation", "variance")
        self._bank = schema.Bank(
            window=window,
            point=new_iterate(window.plant.G, capacity),
            dynamics=qp.dynamics,
            residuals=qp.residuals,
            beliefs=beliefs(),
            copies=beliefs(),
            errors=errors,
            clip=np.array(clip),
            score=schema.Score(
                **{name: np.zeros(capacity) for name in by_filter},
                information=np.zeros((capacity, capacity)),
                slopes=np.zeros((2, capacity)),
            ),
            previous=zeros((capacity, ld)),
            gain=np.zeros(n),
            weighted=zeros((columns,)),
            weights=zeros((columns,)),
            array=zeros((n, columns)),
        )

    def load(self, work: Pass) -> None:
        bank, window, model = self._bank, self._bank.window, self.spec.model
        self._wanted, (values, Q, R, slack) = work.wanted, work.settings
        count = window.stages = len(values)
        window.known_for_f[:count, model.nu :][:, : values.shape[1]] = values
        factor, window.noise_variance[:count, : model.nw] = ldl(Q)
        if self.spec.varying_correlations:
            window.noise_factor[:count, : model.nw, : model.nw] = factor
        window.y_variance[:count], window.correlated[:] = variances(R), is_correlated(R)
        window.correlation[:count] = correlations(R)
        bank.weights[:] = 0
        bank.slack = slack.copy() if slack.any() else np.zeros((count, 0))
        bank.score.assign(differences=work.wanted == "differences", determinant=work.determinant)

    def run(self, experiment: Experiment, nodes: Array | None) -> Outcome:
        bank, score, count = self._bank, self._bank.score, self._bank.window.stages
        self._start(experiment, nodes)
        failed_row, error = -1, None
        for start, stop in pieces(len(bank.Y)):
            bank.assign(start=start, stop=stop)
            row = self._call("run")
            failed_row = row if failed_row < 0 else failed_row
            for raised in filter(None, [f.take_error() for f in self._compiled.values()]):
                if not isinstance(raised, Exception):
                    raise raised
                error = error or raised
            if failed_row >= 0 and score.differences:
                break
        if self._wanted == "smoothed":
            self._call("smooth")
        cost, trace = score.cost[:count].copy(), bank.trace
        cost[0] = cost[0] if failed_row < 0 else np.inf
        lower = score.information[: count - 1, : count - 1]
        with np.errstate(all="ignore"):
            innovation = trace.innovation / np.sqrt(trace.variance)
        return Outcome(
            np.where(np.isfinite(cost), cost, np.inf), score.gradient[: count - 1].copy(),
            lower + np.tril(lower, -1).T, failed_row, error,
            trace.predicted, innovation, trace.variance, trace.estimated,
        )  # fmt: skip

    def _call(self, name: str) -> int:
        entry = self._exports[f"calibration.bank.{name}"]
        return schema.bank_call.prototype(entry)(self._bank.address)

    def _start(self, experiment: Experiment, nodes: Array | None) -> None:
        bank, log, n, none = self._bank, experiment.log, self.spec.n, np.zeros((0, 0))
        bank.assign(Y=log.Y, U=log.U, dt=log.dt, nodes=none if nodes is None else nodes)
        bank.reference = none if experiment.reference is None else experiment.reference
        if experiment.periodic is not None:
            bank.periodic = experiment.periodic.astype(np.int64)
        first = experiment.x0 if nodes is None else nodes[0, :n]
        bank.point.x[:, :n], bank.beliefs.offset[:] = first, 0
        bank.beliefs.offset[:, :n] = experiment.x0 - first
        bank.beliefs.U[:], bank.beliefs.D[:] = experiment.factors
        bank.score.cost[:] = bank.score.gradient[:] = bank.score.information[:] = 0
        bank.trace = self._trace(*log.Y.shape)

    def _trace(self, rows: int, ny: int) -> schema.Trace:
        n, ld = self.spec.n, padded(self.spec.n)
        seen = rows * (self._wanted in ("trace", "smoothed"))
        kept = rows * (self._wanted == "smoothed")
        shapes = {"estimated": (ld,), "U": (n, n), "D": (n,), "A": (n, ld)}
        shapes |= {"C": (ny, ld), "gain": (ny, n)}
        return schema.Trace(
            predicted=np.full((seen, ld), np.nan),
            innovation=np.full((seen, ny), np.nan),
            variance=np.full((seen, ny), np.nan),
            **{name: np.zeros((kept, *shape)) for name, shape in shapes.items()},
        )
