"""Images rendered from the detections before and after correction, as a microscopist sees them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import FigureBase
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from scpf_torch.io.tables.sheet import Floats
from scpf_torch.report.view import View, sample

CAPTION = (
    "The busiest part of the view, before and after correction. Each detection is a small "
    "Gaussian spot, and both images have the same scale of brightness."
)
_PIXELS = 320  # along each side: about as many as the page gives a panel
_SAMPLE = 100_000  # detections, which find the busiest spot as well as all would
_STRUCTURE, _SHARE = 400, 1 / 20  # the window holds this many detections, or this share of all
_MARGIN = 1.3  # the window is this much wider than a spot's trail
_BLUR_RANK, _BLURS = 4, (0.8, 6.0)  # a spot reaches its 4th neighbour, within these many pixels
_SATURATED, _GAMMA = 0.999, 0.45  # so that one bright bead does not leave the rest black
_SHARPER = 1.1  # moving objects make no image, and gain less than this


class Rendering(NamedTuple):
    """Two images of one square.

    Attributes:
        images: (2, P, P) the density of detections before and after, with y along the rows.
        extent: The square's left, right, bottom and top.
    """

    images: Floats
    extent: tuple[float, float, float, float]


def rendering(view: View) -> Rendering | None:
    """The images, where a correction of x and y moved the detections of a still sample."""
    recording, corrected = view.recording, view.corrected
    if recording is None or corrected is None or recording.axes[:2] != ("x", "y"):
        return None
    clouds, rows = (recording.points[:, :2], corrected[:, :2]), sample(len(corrected), _SAMPLE)
    before, after = (cloud[rows] for cloud in clouds)
    if len(rows) <= _BLUR_RANK or not np.isfinite(after).all() or (before == after).all():
        return None
    centre, half = _window(after, before - after)
    # The correction's constant part is arbitrary, so the trails are centred on their spots.
    middles = centre + (np.max(before - after, 0) + np.min(before - after, 0)) / 2, centre
    pixels = [_pixels(cloud, middle, half) for cloud, middle in zip(clouds, middles, strict=True)]
    inside = pixels[1][sample(len(pixels[1]), _SAMPLE)]
    if len(inside) <= _BLUR_RANK:
        return None
    reach = np.median(KDTree(inside).query(inside[:_STRUCTURE], [_BLUR_RANK + 1])[0])
    images = np.stack([_image(each, float(np.clip(reach / 2, *_BLURS))) for each in pixels])
    old, new = (images**2).sum((1, 2))
    if "sites" not in view.result.tables and new < _SHARPER * old:
        return None
    return Rendering(images, (-half, half, -half, half))


def _window(points: Floats, shifts: Floats) -> tuple[Floats, float]:
    """The centre (2,) and half the side of a square that holds the busiest spot's whole trail."""
    field = float(np.ptp(points, axis=0).max())
    half = max(_MARGIN * float(np.ptp(shifts, axis=0).max()) / 2, field / _PIXELS**2)
    tiles = np.floor((points - points.min(0)) / half) @ [1, 1j]
    names, counts = np.unique(tiles, return_counts=True)
    centre = np.median(points[tiles == names[counts.argmax()]], axis=0)
    apart = np.sort(np.abs(points - centre).max(1))
    return centre, max(half, _MARGIN * float(apart[min(_STRUCTURE, int(_SHARE * len(apart)))]))


def _pixels(points: Floats, centre: Floats, half: float) -> Floats:
    """(N, 2) the positions, in pixels, of the points (R, 2) within a square."""
    points = points[np.abs(points[:, 0] - centre[0]) < half]
    points = points[np.abs(points[:, 1] - centre[1]) < half]
    return (points - centre + half) * (_PIXELS / (2 * half))


def _image(pixels: Floats, blur: float) -> Floats:
    columns, rows = pixels.astype(np.int64).clip(0, _PIXELS - 1).T
    counts = np.bincount(rows * _PIXELS + columns, minlength=_PIXELS**2)
    return gaussian_filter(counts.reshape(_PIXELS, _PIXELS).astype(float), blur)


def draw_rendering(figure: FigureBase, view: View, found: Rendering) -> None:
    """The two images side by side, with axes that count from the square's centre."""
    brightest = float(np.quantile(found.images[1][found.images[1] > 0], _SATURATED))
    panels = figure.subplots(1, 2)
    for panel, image, title in zip(panels, found.images, ("as read", "corrected"), strict=True):
        norm = PowerNorm(_GAMMA, 0, brightest)
        panel.imshow(image, "inferno", norm, origin="lower", extent=found.extent)
        panel.set(title=title, xlabel=view.label("x"), ylabel=view.label("y"))
        panel.grid(False)
