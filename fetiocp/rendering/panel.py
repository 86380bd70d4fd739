"""One panel of a picture, and the colours that it takes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fetiocp.parallel import Array, Indices
from fetiocp.rendering.sampling import Sampler
from fetiocp.rendering.support import Support

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Panel:
    """A sampled field, and how to draw it.

    Attributes:
        title: The words above it.
        values: From `Sampler.field`, or from `Sampler.tags` to colour subdomains.
        support: Where the values are drawn.
        warp: Move the mesh by this multiple of the field.
        peer: A field with which to share the colour scale, so that the two can be compared.
        span: The least and the greatest magnitude to scale for, if not those of `values`.
        marks: Points to mark, in rows.
    """

    title: str
    values: NDArray
    support: Support
    warp: float = 0.0
    peer: Array | None = None
    span: tuple[float, float] | None = None
    marks: Array | None = None

    @classmethod
    def of_subdomains(cls, sampler: Sampler, tags: Indices) -> "Panel":
        count = len(np.unique(tags))
        return cls(f"{count} subdomain{'' if count == 1 else 's'}", tags, Support(sampler))

    @property
    def shows_tags(self) -> bool:
        return self.values.dtype.kind == "i"


@dataclass(frozen=True)
class Chart:
    """A panel that Matplotlib draws."""

    title: str
    draw: Callable[["Axes"], None]


def layout(count: int) -> tuple[int, int]:
    """The rows and columns for `count` panels. Many make a sheet that is wider than high."""
    columns = {4: 2, 7: 4, 8: 4}.get(count, min(count, 3))
    if count > 12:
        columns = math.ceil(math.sqrt(1.5 * count))
    return -(-count // columns), columns


def magnitude(values: Array) -> Array:
    """A scalar field as it is, sign included, and the length of any other."""
    return values if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1, keepdims=True)


def colour_scale(*fields: Array) -> tuple[str, tuple[float, float]]:
    """A colour map and its limits. A field with much of both signs is white at zero."""
    values = np.concatenate([np.ravel(field) for field in fields])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    size = max(-low, high)
    low, high = (0.0 if abs(limit) < 1e-6 * size else limit for limit in (low, high))
    if min(-low, high) > 0.05 * size:
        return "RdBu_r", (-size, size)
    if high - low <= 1e-10 * size:  # a constant: do not magnify its rounding errors
        return "viridis", (min(low, 0.0), max(high, 0.0)) if size else (0.0, 1.0)
    return "viridis", (low, high)


def tag_colours(tags: Indices) -> NDArray[np.uint8]:
    """A pale RGB colour for each tag. Tags with close numbers get distant hues."""
    from matplotlib.colors import hsv_to_rgb

    hue, saturation = (0.58 + 0.618034 * tags) % 1, 0.25 + 0.3 * ((0.414214 * tags) % 1)
    hsv = np.stack([hue, np.where(tags < 0, 0.0, saturation), np.full(tags.shape, 0.95)], axis=-1)
    return (255 * hsv_to_rgb(hsv)).astype(np.uint8)
