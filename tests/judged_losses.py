"""fastmhe's losses in the judge's terms."""

import casadi as ca
import judge
import numpy as np

import fastmhe as fm


def for_judge(loss):
    if isinstance(loss, list):
        return [for_judge(one) for one in loss]
    if isinstance(loss, fm.Huber):
        return judge.Huber(loss.delta)
    return loss and judge.Deadband(getattr(loss, "width", 0.0), loss.weight)


def pay(program, noise, covariance, bounds=None, loss=None, weight=1.0):
    """Bounds a noise in one of the judge's programs, and adds `weight` times its loss."""
    program.require(noise, bounds)
    earlier, program.cost = program.cost, 0
    white = ca.DM(np.linalg.inv(np.linalg.cholesky(covariance))) @ noise
    program.pay(white, judge.losses(for_judge(loss), range(noise.numel())))
    program.cost = earlier + weight * program.cost
