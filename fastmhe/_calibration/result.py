"""The result of a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._calibration.experiments import Experiment, check_logs
from fastmhe._calibration.validation import Validation, validate
from fastmhe._checks import Array
from fastmhe._formulation.specification import Specification
from fastmhe._model import Model

_LEAST_DIGITS, _MOST_DIGITS = 4, 15


def _to_its_error(value: float, std: float) -> str:
    """With the digits that the standard error leaves meaningful."""
    digits = 2 + math.log10(abs(value) / std) if value and 0 < std < np.inf else 0
    return f"{value:.{int(np.clip(math.ceil(digits), _LEAST_DIGITS, _MOST_DIGITS))}g}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Print it. `findings` holds a sentence or two for each reason to doubt it."""

    params: dict[str, Any]
    std: dict[str, Any]
    covariance: Array
    Q: Array
    R: Array
    log_likelihood: float
    converged: bool
    model: Model
    undetermined: list[tuple[str, ...]]
    on_bounds: list[str]
    findings: list[str]
    _spec: Specification
    _experiments: Sequence[Experiment]
    _names: list[str]  # one for each entry of an array
    _variances: dict[str, float]  # those that were fitted

    def validate(self, logs: Any) -> Validation:
        """The errors of the fitted model on other `logs`, and the tests of its innovations."""
        return validate(self._spec, check_logs(self._spec, logs))

    def plot(self, names: str | Sequence[str] | None = None) -> Any:
        """The figure of `validate` for the fitted logs. `names` chooses outputs."""
        return validate(self._spec, self._experiments).plot(names)

    def __repr__(self) -> str:
        notes = dict.fromkeys(self.on_bounds, "on its bound")
        notes |= {name: "not determined" for group in self.undetermined for name in group}
        rows = [("parameter", "value", "std", "")] * bool(self._names)
        for name, std in zip(self._names, np.sqrt(np.diag(self.covariance)), strict=True):
            value = _to_its_error(self.model._values[name], std)
            rows.append((name, value, f"{std:.2g}", notes.get(name, "")))
        rows += [("noise", "variance", "root", "")] * bool(self._variances)
        rows += [(name, f"{v:.3g}", f"{v**0.5:.2g}", "") for name, v in self._variances.items()]
        a, b, c = (max((len(row[i]) for row in rows), default=0) for i in range(3))
        lines = [f"{r[0]:<{a}}  {r[1]:>{b}}  {r[2]:>{c}}  {r[3]}".rstrip() for r in rows]
        readings = checks.counted(sum(each.readings for each in self._experiments), "reading")
        lines.append(
            f"{'Converged' if self.converged else 'Not converged'}, with a log-likelihood of "
            f"{self.log_likelihood:.2f} on {readings} in "
            f"{checks.counted(len(self._experiments), 'log')}."
        )
        return "\n".join(lines + [f"- {finding}" for finding in self.findings])
