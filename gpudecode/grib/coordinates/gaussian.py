"""The latitudes of Gaussian grids."""

import numpy as np

from gpudecode.grib.geometry import Floats

_NEWTON_STEPS = 4


def gaussian_latitudes(number: int) -> Floats:
    """The roots of the Legendre polynomial of degree 2N, north to south, by Newton's method."""
    degree = 2 * number
    roots = np.cos(np.pi * (np.arange(number) + 0.75) / (degree + 0.5))
    for _ in range(_NEWTON_STEPS):
        # Bonnet's recursion gives each polynomial from the two before it.
        previous = np.ones(number)
        value = roots
        for order in range(2, degree + 1):
            following = ((2 * order - 1) * roots * value - (order - 1) * previous) / order
            previous = value
            value = following
        roots = roots - value * (roots**2 - 1) / (degree * (roots * value - previous))
    northern = np.degrees(np.arcsin(roots))
    return np.concatenate([northern, -northern[::-1]])
