"""The window's data: stages enter, receive measurements and inputs, and leave."""

import math

from fastmhe._codegen.jit import exported, native
from fastmhe._codegen.numba_views import copy, flat, part
from fastmhe._codegen.structs import Matrix, Vector
from fastmhe._schema.tolerances import ROUNDING
from fastmhe._schema.window import Sample, Window
from fastmhe._solver.noises import set_noise
from fastmhe._solver.penalties import copy_row, drop_row, open_rows, shift_penalties
from fastmhe._solver.vectors import fill, same, shift


@native
def open_stage(window: Window, k: int, known: Vector) -> None:
    """Makes k the newest stage."""
    window.stages = k + 1
    fill(window.y[k], math.nan)
    fill(window.y_variance[k], 0.0)
    window.correlated[k] = window.outdated[k] = 0
    copy(known, window.known_for_h[k])
    open_rows(window.rows, window.penalties, k)
    if window.sites.active:
        fill(window.sites.precision[k], 0.0)


@native
def is_instant(window: Window, k: int) -> bool:
    """Whether stage k + 1 is at the same time as stage k."""
    return window.known_for_f[k, window.known_for_f.shape[1] - 1] == 0


@native
def ramp_to(window: Window, u: Vector, k: int) -> bool:
    """Ends the ramp of the step into stage k at this input. False if nothing changes."""
    known, ramps, changed = window.known_for_f[max(k - 1, 0)], window.plant.ramps, False
    for i in range(ramps):
        column, change = known.size - 1 - ramps + i, u[i] - known[i]
        changed |= known[column] != change
        known[column] = change
    return changed


@native
def hold_input(sample: Sample) -> None:
    if sample.has_u:
        copy(sample.u, sample.known)
        sample.has_input = True


@native
def close_stage(window: Window, sample: Sample) -> None:
    """Records the input, the time step and the noise that follow the newest stage."""
    hold_input(sample)
    sample.known[sample.known.size - 1] = sample.dt
    k = window.stages - 1
    copy(sample.known, window.known_for_f[k])
    if window.given_variance.shape[0]:
        copy(sample.given_variance, window.given_variance[k])
    if window.noise_factor.shape[0]:
        copy(sample.noise_factor, window.noise_factor[k])
    set_noise(window, k)


@native
def recall_step(window: Window, k: int, dt: float, sample: Sample) -> None:
    """The sample that would close stage k as it is closed now, but for its dt."""
    sample.has_u, sample.dt = False, dt
    copy(window.known_for_f[k], sample.known)
    if window.given_variance.shape[0]:
        copy(window.given_variance[k], sample.given_variance)
    if window.noise_factor.shape[0]:
        copy(window.noise_factor[k], sample.noise_factor)


@native
def factor_correlation(y: Vector, variance: Vector, M: Matrix) -> None:
    """R = L D L' over the channels present. L goes below the diagonal and D on it."""
    for i in range(y.size):
        for j in range(i + 1):
            entry = 0.0
            if not (math.isnan(y[i]) or math.isnan(y[j])):
                entry = math.sqrt(variance[i] * variance[j]) * (M[j, i] if j < i else 1.0)
                for earlier in range(j):
                    entry -= M[i, earlier] * M[j, earlier] * M[earlier, earlier]
                if j == i:
                    entry = max(entry, ROUNDING * variance[i])
                elif M[j, j] > 0:
                    entry /= M[j, j]
            M[i, j] = entry


@native
def set_measurement_rows(window: Window, k: int) -> None:
    rows, ny = window.rows, window.plant.ny
    if window.correlated[k]:
        factor_correlation(window.y[k], window.y_variance[k], window.correlation[k])
    for row in range(rows.first_constraint):
        if math.isnan(window.y[k, rows.channel[row]]):
            drop_row(window.penalties, k, row)
            continue
        variance = 1.0
        if row < ny:
            correlated = window.correlated[k]
            variance = window.correlation[k, row, row] if correlated else window.y_variance[k, row]
        copy_row(rows.template, 0, row, window.penalties, k, row, variance)


@native
def replaced_reading(window: Window, sample: Sample, k: int) -> int:
    """A channel of stage k that the sample would replace without saying so, or -1."""
    for i in range(0 if sample.replaces else sample.y.size):
        if not (math.isnan(sample.y[i]) or math.isnan(window.y[k, i])):
            return i
    return -1


@native
def changed_reading(window: Window, sample: Sample, x: Vector, k: int) -> bool:
    """Whether the sample's input would change h for a reading that stays in stage k."""
    h, old, outputs, jacobians = (
        window.plant.output,
        window.known_for_h[k],
        sample.outputs,
        sample.jacobians,
    )
    copy(old, sample.new_known)
    copy(sample.u, sample.new_known)
    if not sample.has_u or same(old, sample.new_known):
        return False
    h.call(h.context, 1, x, x, 0, old, 0, outputs[0], 0, jacobians[0], 0, x, 0)
    h.call(h.context, 1, x, x, 0, sample.new_known, 0, outputs[1], 0, jacobians[1], 0, x, 0)
    for i in range(sample.y.size):
        stays = math.isnan(sample.y[i]) and not math.isnan(window.y[k, i])
        if stays and not (
            outputs[0, i] == outputs[1, i] and same(jacobians[0, i], jacobians[1, i])
        ):
            return True
    return False


@native
def add_measurement(window: Window, sample: Sample, k: int) -> bool:
    """Adds the sample's channels to stage k. False if it has none."""
    if sample.has_u:
        copy(sample.u, window.known_for_h[k])
    if k == window.stages - 1:
        hold_input(sample)
    if sample.correlated and not window.correlated[k]:
        window.correlated[k] = 1
        fill(flat(window.correlation[k]), 0.0)
    found = False
    for i in range(sample.y.size):
        if math.isnan(sample.y[i]):
            continue
        found = True
        window.y[k, i], window.y_variance[k, i] = sample.y[i], sample.variance[i]
        if window.correlated[k]:
            for j in range(sample.y.size):
                window.correlation[k, min(i, j), max(i, j)] = sample.correlation[i, j]
    set_measurement_rows(window, k)
    for later in range(k, window.stages - 1):
        window.outdated[later] = 1
    return found


@native
def copy_measurements(source: Window, stage: int, target: Window, k: int) -> None:
    copy(source.y[stage], target.y[k])
    copy(source.y_variance[stage], target.y_variance[k])
    copy(source.known_for_h[stage], target.known_for_h[k])
    target.correlated[k] = source.correlated[stage]
    if source.correlated[stage]:
        copy(source.correlation[stage], target.correlation[k])


@native
def copy_step(source: Window, stage: int, target: Window, k: int) -> None:
    copy(source.known_for_f[stage], target.known_for_f[k])
    if source.given_variance.shape[0]:
        copy(source.given_variance[stage], target.given_variance[k])
    if source.noise_factor.shape[0]:
        copy(source.noise_factor[stage], target.noise_factor[k])


@native
def drop_stages(window: Window, count: int) -> None:
    stages = window.stages
    shift(window.y, count, stages)
    shift(window.y_variance, count, stages)
    shift(window.known_for_h, count, stages)
    shift(window.known_for_f, count, stages)
    shift(window.filtered, count, stages)
    shift(window.noise_variance, count, stages)
    shift_penalties(window.penalties, count, stages)
    if window.sites.active:
        shift(window.sites.precision, count, stages)
        shift(window.sites.target, count, stages)
    if window.given_variance.shape[0]:
        shift(window.given_variance, count, stages)
    if window.noise_factor.shape[0]:
        copy(part(window.noise_factor, count, stages), window.noise_factor)
    for k in range(count, stages):
        window.outdated[k - count] = window.outdated[k]
        window.correlated[k - count] = window.correlated[k]
        if window.correlated[k]:
            copy(window.correlation[k], window.correlation[k - count])
    window.stages = stages - count


@exported
def derive_penalties(window: Window) -> None:
    """For a window whose data came from elsewhere. Bounds are those that a new stage would get."""
    for k in range(window.stages):
        open_rows(window.rows, window.penalties, k)
        set_measurement_rows(window, k)
        if k + 1 < window.stages:
            set_noise(window, k)
