"""The arguments of a call or of a log, as the compiled code takes them."""

import numpy as np

from fastmhe._checks import Array
from fastmhe._codegen.layout import aligned_zeros as zeros
from fastmhe._codegen.layout import padded
from fastmhe._formulation.noises import ldl
from fastmhe._formulation.specification import Specification, is_correlated, variances
from fastmhe._io.logs import CheckedLog
from fastmhe._schema.estimator import Log, Results
from fastmhe._schema.window import Sample, Window


def new_sample(spec: Specification, window: Window) -> Sample:
    model = spec.model
    return Sample(
        y=zeros((model.ny,)),
        u=zeros((model.nu,)),
        variance=zeros((model.ny,)),
        correlation=zeros((model.ny, model.ny)),
        given_variance=zeros((model.nw,)),
        noise_factor=window.plant.noise_factor.copy() if spec.varying_correlations else np.eye(0),
        known=model._known,
        new_known=model._known,
        outputs=zeros((2, padded(model.ny))),
        jacobians=zeros((2, model.ny, padded(spec.n))),
    )


def correlations(R: Array) -> Array:
    deviations = np.sqrt(np.where(variances(R) > 0, variances(R), np.inf))
    return R / deviations[:, None] / deviations[..., None]


def set_covariances(sample: Sample, Q: Array | None, R: Array) -> None:
    """No Q is the usual one."""
    sample.variance[:], sample.correlation[:] = np.diag(R), correlations(R[None])[0]
    sample.correlated, sample.given_variance[:] = is_correlated(R[None]), np.nan
    if Q is not None:
        factor, sample.given_variance[:] = ldl(Q)
        if sample.noise_factor.size:
            sample.noise_factor[: len(Q), : len(Q)] = factor


def new_log(log: CheckedLog, results: Results, sample: Sample) -> Log:
    """Also readies the sample for what all rows share."""
    native = Log(Y=log.Y, U=log.U, dt=log.dt, timed=bool(log.times), results=results)
    if log.Q is not None and log.Q.ndim == 3:
        native.noise_factor, native.given_variance = ldl(log.Q)
    elif log.Q is not None:
        native.given_variance, nw = log.Q, log.Q.shape[1]
        if sample.noise_factor.size:
            sample.noise_factor[:nw, :nw] = np.eye(nw)
    if log.R is not None:
        native.variance, sample.correlated = np.array(variances(log.R)), log.R.ndim == 3
        sample.correlation[:] = 0
        if sample.correlated:
            native.correlation = correlations(log.R)
    return native
