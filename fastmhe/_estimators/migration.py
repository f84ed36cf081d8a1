"""What a file of an older format version holds, in the terms of the next."""

import numpy as np

from fastmhe._estimators.snapshot import Snapshot
from fastmhe._formulation.noises import root


def _forget_what_a_gap_spoiled(saved: Snapshot, prior: str) -> None:
    """Version 1 let a long gap swamp the prior's digits, and reset it at the next measurement."""
    mean, deviation = saved[f"{prior}_mean"], np.linalg.norm(saved[f"{prior}_root"], axis=0)
    typical = saved["solver_typical"]
    lost = (deviation > 1e6 * typical) & (deviation > 1e-6 * abs(mean))
    if (lost & (abs(mean) > 1e12 * typical)).any():
        saved[f"{prior}_mean"] = np.where(lost, saved["x0"], mean)
        saved[f"{prior}_root"] = np.diag(deviation)
        saved["solver_lost"] |= lost


def _from_version_1(old: Snapshot) -> Snapshot:
    zeros = np.zeros_like(old["x0"])
    saved = old | {
        **{f"{prior}_shift": zeros for prior in ("prior", "next_prior", "posterior")},
        "next_prior_is_diffuse": old["prior_is_diffuse"] | (old["arrival"] == "zero"),
        "posterior_mean": old["filtered"][0],
        "posterior_root": root(old["P"][0]).T,
        "initial_deviation": old["solver_spread"],
        "solver_resolution": np.where(old["solver_typical"] > 0, old["solver_typical"], 1),
        "solver_least_variance": old["solver_typical"] ** 2,
        "layer_count": np.array(0),
        "layer_width": zeros,
        "layer_edge": zeros,
        "solver_lost": zeros != 0,
        "solver_measured_samples": np.array(0),
    }
    for prior in ("prior", "next_prior", "posterior"):
        _forget_what_a_gap_spoiled(saved, prior)
    return saved


def migrate(saved: Snapshot, version: int, arrival: str) -> Snapshot:
    for step in (_from_version_1,)[version - 1 :]:
        saved = step(saved | {"arrival": arrival})
    return saved
