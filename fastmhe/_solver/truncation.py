"""The moments of a standard normal variable between two limits."""

import math

from fastmhe._codegen.jit import native
from fastmhe._schema.tolerances import FAR_BOUND, NARROW_BOUNDS
from fastmhe._schema.window import Sites

ROOT_HALF, PEAK_DENSITY = math.sqrt(0.5), 1 / math.sqrt(2 * math.pi)
# A density that has fallen by this exponent is rounding error.
NEGLIGIBLE_EXPONENT = 36.0


@native
def integrate_moments(sites: Sites, near: float, far: float) -> None:
    """Counts from the near limit, so that a distant tail keeps its digits."""
    width = min(far - near, NEGLIGIBLE_EXPONENT / max(near, 1.0))
    mass = first = second = 0.0
    for i in range(sites.nodes.size):
        t = width * sites.nodes[i]
        density = sites.weights[i] * math.exp(-t * (near + t / 2))
        mass, first, second = mass + density, first + t * density, second + t * t * density
    sites.moments[0], sites.moments[1] = near + first / mass, second / mass - (first / mass) ** 2


@native
def truncate(sites: Sites, lower: float, upper: float) -> None:
    """Sets `moments` to the mean and the variance."""
    side = 1.0 if lower > -upper else -1.0
    near, far = max(lower, -upper), max(upper, -lower)
    if near < -FAR_BOUND:
        sites.moments[0], sites.moments[1] = 0.0, 1.0
    elif near > FAR_BOUND or far - near < NARROW_BOUNDS:
        integrate_moments(sites, near, far)
    else:
        mass, first = math.erfc(ROOT_HALF * near) / 2, PEAK_DENSITY * math.exp(-near * near / 2)
        second = near * first
        if far * far - near * near < 2 * NEGLIGIBLE_EXPONENT:
            density = PEAK_DENSITY * math.exp(-far * far / 2)
            mass -= math.erfc(ROOT_HALF * far) / 2
            first, second = first - density, second - far * density
        sites.moments[0], sites.moments[1] = first / mass, 1 + second / mass - (first / mass) ** 2
    sites.moments[0] *= side
