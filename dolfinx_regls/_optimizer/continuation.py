"""Rounds off the kinks of J at first, and sharpens them as the run closes in.

Newton's method needs ever more iterations as a kink gets sharper, but few from the minimum of a
slightly blunter one.
"""

from .protocol import Point

_DEEPEST = 0.1
"""Rounding off never takes more than this share of J."""
_SOLVED = 0.02
"""A stage ends with a step that gains less than this share of what the rounding takes."""
_FALL = 3.0


def is_blurred(point: Point) -> bool:
    return point is not point.sharp


def first_stage(start: Point) -> Point:
    return start.blurred(_DEEPEST * start.objective)


def after_step(before: Point, after: Point) -> Point:
    """The point to go on from."""
    if not is_blurred(after):
        return after
    solved = before.decrease_to(after) < _SOLVED * after.depth
    depth = after.depth / _FALL if solved else after.depth
    return after.blurred(min(depth, _DEEPEST * after.sharp.objective))


def sharpened(point: Point) -> Point:
    """For a point that its stage cannot improve."""
    return point.blurred(point.depth / _FALL**2)


def misleads(before: Point, after: Point) -> bool:
    """Whether a step raises the true J although it lowers the blurred one."""
    if not is_blurred(before):
        return False
    return before.sharp.decrease_to(after.sharp) < 0 < before.decrease_to(after)
