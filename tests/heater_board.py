"""The Temperature Control Lab board: two heaters side by side, each with a lagging sensor.

Temperatures are in °C and the two inputs in percent. There is no simulated truth: the model is
for logs of the real board.
"""

from typing import Any, NamedTuple

from fastmhe._problems.problem import Setup

AMBIENT = 21.0
HEAT_CAPACITY = 2.0
RADIATION = 5.103e-8  # The Stefan-Boltzmann constant times an emissivity of 0.9.
OUTER_AREA, FACING_AREA = 1e-3, 2e-4
ZERO_CELSIUS = 273.15


class Unknown(NamedTuple):
    """What is known beforehand about a parameter: keyword arguments of `Parameter`."""

    variance: float
    bounds: tuple[float, float]


def rates(x: Any, u: Any, p: Any) -> Any:
    def flow(warm: Any, cold: Any, area: float) -> Any:
        radiated = RADIATION * ((warm + ZERO_CELSIUS) ** 4 - (cold + ZERO_CELSIUS) ** 4)
        return area * (p["U"] * (warm - cold) + radiated)

    heater1, heater2, sensor1, sensor2 = x
    across = flow(heater1, heater2, FACING_AREA)
    return [
        (p["a1"] * u[0] - flow(heater1, AMBIENT, OUTER_AREA) - across) / HEAT_CAPACITY,
        (p["a2"] * u[1] - flow(heater2, AMBIENT, OUTER_AREA) + across) / HEAT_CAPACITY,
        (heater1 - sensor1) / p["tau"],
        (heater2 - sensor2) / p["tau"],
    ]


HEATER = Setup(
    name="heater",
    f=rates,
    h=lambda x, u, p: [x[2], x[3]],
    nx=4,
    nu=2,
    state_names=("H1", "H2", "S1", "S2"),
    params={"U": 10.0, "a1": 0.01, "a2": 0.0075, "tau": 10.0},
    dt=1.0,
    tuning={
        "horizon": 20,
        "Q": (1e-2, 1e-2, 1e-4, 1e-4),
        "R": 0.01,
        "x0": (AMBIENT,) * 4,
        "P0": 1.0,
    },
)

# estimate={name: Parameter(**unknown._asdict()) for name, unknown in UNKNOWNS.items()}
UNKNOWNS = {
    "U": Unknown(25.0, (1.0, 20.0)),
    "a1": Unknown(2.5e-5, (0.001, 0.03)),
    "a2": Unknown(2.5e-5, (0.001, 0.03)),
    "tau": Unknown(100.0, (3.0, 60.0)),
}
