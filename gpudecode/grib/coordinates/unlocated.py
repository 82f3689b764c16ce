"""The reasons for which a grid gets no coordinates."""


class UnlocatedError(Exception):
    """The grid cannot be located. The text is a clause that tells the user why."""


def not_in_file(detail: str) -> UnlocatedError:
    return UnlocatedError(f"the file does not say where the points of this grid lie: {detail}")


def contradiction(detail: str) -> UnlocatedError:
    return UnlocatedError(f"the grid's header contradicts itself: {detail}")


def unsupported(what: str) -> UnlocatedError:
    return UnlocatedError(f"gpudecode does not know how to locate {what}")


def require(condition: object, otherwise: str) -> None:
    """Give up on a header that contradicts itself, in the way that `otherwise` tells."""
    if not condition:
        raise contradiction(otherwise)
