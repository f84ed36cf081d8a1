"""The texts of what an estimator says once, because a status cannot."""


def edge(name: str, layer_width: float) -> str:
    if layer_width:
        return (
            f"The model is singular at the {'lower' if layer_width > 0 else 'upper'} bound of "
            f"{name!r}, and the estimate has come within {abs(layer_width):.2g} of it. That near "
            "the bound, the model is continued as a straight line, and estimates are the solution "
            "for that model. To choose another, make the model smooth there."
        )
    return (
        f"The estimate of {name!r} rests on the edge of the region where the model and its "
        "derivatives are finite. It is the best one inside that region, and P does not show the "
        "edge. To go further, make the model smooth there."
    )
