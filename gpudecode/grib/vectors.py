"""The pairs of parameters that are the two components of a horizontal vector.

These are the pairs that follow the grid's axes if section 3 says so. A parameter that its table calls eastward
or northward does not, and is left out.
"""

from gpudecode.grib.parameters import DWD, ECMWF, NCEP, defining_centre
from gpudecode.grib.tables import Code

# The u component of each pair, by centre. The v component has the next number.
_U_COMPONENTS: dict[int | None, set[Code]] = {
    None: {
        (0, 1, 91),  # kinematic moisture flux
        (0, 2, 2),  # wind
        (0, 2, 15),  # vertical shear
        (0, 2, 17),  # momentum flux
        (0, 2, 23),  # gust
        (0, 2, 27),  # storm motion
        (0, 2, 41),  # geostrophic wind
        (0, 2, 52),  # wind stress
        (0, 2, 56),  # neutral wind
        (0, 3, 16),  # gravity wave stress
        (3, 1, 4),  # wind estimated from satellites
        (10, 0, 21),  # Stokes drift
        (10, 0, 90),  # momentum flux into the ocean
        (10, 0, 101),  # wave stress on sea ice
        (10, 0, 103),  # momentum flux from the atmosphere
        (10, 1, 2),  # current
        (10, 2, 4),  # ice drift
        (10, 2, 24),  # ice drift along x
        (10, 3, 7),  # surface stress
        (10, 3, 16),  # surface water velocity
        (10, 4, 25),  # water velocity
    },
    NCEP: {
        (0, 2, 194),  # storm motion
        (0, 2, 208),  # acceleration by vertical diffusion
        (0, 2, 210),  # acceleration by gravity wave drag
        (0, 2, 212),  # acceleration by convective mixing
        (0, 2, 216),  # acceleration by convective gravity wave drag
        (0, 2, 222),  # the hour's highest wind
        (0, 2, 234),  # effective bulk shear
        (0, 2, 236),  # Bunkers' effective right motion
        (0, 3, 194),  # gravity wave stress
        (3, 1, 192),  # scatterometer wind
        (10, 1, 192),  # velocity of the ocean's mixed layer
        (10, 1, 194),  # barotropic velocity
    },
    DWD: {
        (0, 2, 192),  # tendency by convection
        (0, 2, 194),  # tendency by subgrid orography
        (0, 2, 198),  # horizontal vorticity
        (0, 2, 208),  # shear between two levels
        (0, 2, 212),  # mean wind of a layer
        (0, 3, 193),  # momentum flux by subgrid orography
    },
    ECMWF: {
        (192, 128, 11),  # divergent wind
        (192, 128, 13),  # rotational wind
    },
}


def vector_partner(code: Code, centre: int) -> tuple[Code, bool] | None:
    """The code of the vector's other component, and whether `code` is the u; None if it is no component."""
    discipline, category, number = code
    u_components = _U_COMPONENTS.get(defining_centre(centre, code), set())
    if code in u_components:
        return (discipline, category, number + 1), True
    previous = (discipline, category, number - 1)
    if previous in u_components:
        return previous, False
    return None
