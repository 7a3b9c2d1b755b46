"""Signed distances for `jaxmh.Surface`. Each is a function of `(x, params)`, negative inside.

A centre, a radius or a position may be a function of `params`, as in
`sphere([0, 0], lambda p: p["R"])`. Such a shape is called as `ball(x, params)`.
"""

from jaxmh.shapes.level_sets import level_set
from jaxmh.shapes.packs import sphere, spheres
from jaxmh.shapes.slabs import planes

__all__ = ["level_set", "planes", "sphere", "spheres"]
