"""All that a fit may change, as one vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmhe import _checks as checks
from fastmhe._calibration.bank import Settings
from fastmhe._checks import Array
from fastmhe._formulation.noises import ldl
from fastmhe._formulation.options import Parameter
from fastmhe._formulation.specification import Specification

Mask = NDArray[np.bool_]

# A variance stays within this factor of its start.
REACH = 1e15


class Covariance:
    """L diag(d) L', with d and L's entries free wherever they do not start at zero.

    The channels of a group share one entry of d.
    """

    def __init__(self, start: Array, shared: Sequence[Sequence[int]] = ()) -> None:
        L, d = ldl(start)
        taken = {i for group in shared for i in group}
        groups = [list(group) for group in shared] + [[i] for i in range(len(d)) if i not in taken]
        self.groups = [group for group in sorted(groups) if d[group].all()]
        self._size, self._links = len(d), np.nonzero(np.tril(L, -1))
        deviations = np.sqrt(np.diag(start))
        self._link_units = deviations[self._links[0]] / deviations[self._links[1]]
        variances = [d[g[0]] * np.exp(np.log(d[g] / d[g[0]]).mean()) for g in self.groups]
        self.start = np.concatenate([variances, L[self._links] / self._link_units])
        self.is_variance = np.arange(len(self.start)) < len(self.groups)

    def at(self, points: Array) -> Array:
        d = np.zeros((len(points), 1, self._size))
        for i, group in enumerate(self.groups):
            d[:, 0, group] = points[:, [i]]
        L = np.tile(np.eye(self._size), (len(points), 1, 1))
        if not self._link_units.size:
            return L * d
        L[:, self._links[0], self._links[1]] = self._link_units * points[:, len(self.groups) :]
        matrices = L * d @ L.transpose(0, 2, 1)
        return (matrices + matrices.transpose(0, 2, 1)) / 2


def check_share(spec: Specification, share: Any) -> list[list[int]]:
    outputs, form = spec.model.outputs, "a list of lists of outputs, such as [['left', 'right']]"
    if isinstance(share, str) or not hasattr(share, "__iter__"):
        raise TypeError(f"share must be {form}, not {share!r}.")
    groups: list[list[int]] = []
    for given in share:
        if isinstance(given, str) or not hasattr(given, "__iter__"):
            raise TypeError(f"share holds {given!r}. It must be {form}.")
        groups.append([])
        for name in given:
            index = int(name) if isinstance(name, int | np.integer) else -1
            index = outputs.index(name) if isinstance(name, str) and name in outputs else index
            if not 0 <= index < len(outputs):
                raise ValueError(f"share names {name!r}, but the outputs are {list(outputs)}.")
            if any(index in group for group in groups):
                raise ValueError(f"share names {name!r} twice. Join its lists.")
            if np.count_nonzero(spec.R[index]) != 1:
                fault = "a correlation with another output" if spec.R[index].any() else "no noise"
                raise ValueError(f"share names {name!r}, but R gives it {fault}.")
            groups[-1].append(index)
    return [group for group in groups if group]


class Unknowns:
    """The constants, Q and R. Then two that only help on the way: a factor on R, and the slack,
    which is a noise on every state, in squared `resolution`s.
    """

    def __init__(
        self, spec: Specification, constants: Mapping[str, Parameter], shared: list[list[int]]
    ) -> None:
        self._values, self.names = np.array(list(spec.model._values.values())), list(constants)
        self._places = [list(spec.model._values).index(name) for name in constants]
        self.process, self.sensor = Covariance(spec.Q), Covariance(spec.R, shared)
        self.resolution = np.ones(spec.model.nx)
        blocks = [self._values[self._places], self.process.start, self.sensor.start]
        blocks += [np.ones(1), np.zeros(1)]
        self.start = np.concatenate(blocks)
        block = np.repeat(np.arange(len(blocks)), [len(each) for each in blocks])
        self.of_constants, self.of_Q, self.of_R, self.factor, self.slack = (
            block == i for i in range(len(blocks))
        )
        self.is_variance = self.factor | self.slack
        self.is_variance[self.of_Q] = self.process.is_variance
        self.is_variance[self.of_R] = self.sensor.is_variance

        self.prior = np.full(len(block), np.inf)  # variances about the start
        self.prior[self.of_constants] = [each.variance for each in constants.values()]
        self.lower = np.where(self.is_variance, self.start / REACH, -np.inf)
        self.upper = np.where(self.is_variance, self.start * REACH, np.inf)
        self.lower[self.slack], self.upper[self.slack] = 1 / REACH, REACH
        for i, parameter in enumerate(constants.values()):
            (self.lower[i],), (self.upper[i],) = checks.bounds(parameter.bounds, "", 1, "")
        self.constants = self.of_constants & (self.prior > 0) & (self.lower < self.upper)
        self.noise = self.of_Q | self.of_R
        self._typical = np.where(self.is_variance, 0.0, 1.0)
        guess, widths = self.start[self.of_constants], np.sqrt(self.prior[self.of_constants])
        self._typical[self.of_constants] = np.where(guess, abs(guess), np.minimum(widths, 1))

    def first_point(self) -> Array:
        return np.where(self.of_constants, np.clip(self.start, self.lower, self.upper), self.start)

    def sizes(self, point: Array, deviations: Array) -> Array:
        """A change that is large. A negligible variance may grow at once to where it matters."""
        reach = np.where(self.is_variance & np.isfinite(deviations), deviations, self._typical)
        return np.maximum(abs(point), reach)

    def settings(self, points: Array) -> Settings:
        values = np.tile(self._values, (len(points), 1))
        values[:, self._places] = points[:, self.of_constants]
        R = self.sensor.at(points[:, self.of_R]) * points[:, self.factor, None]
        slack = points[:, self.slack] * self.resolution**2
        return Settings(values, self.process.at(points[:, self.of_Q]), R, slack)
