"""The photos that come with the demo: CC0 or in the public domain, scaled from scikit-image's."""

from importlib.resources import files

import numpy as np
from numpy.typing import NDArray
from PIL import Image


def read_photo(name: str) -> NDArray:
    with (files("schatten.demo") / "photos" / f"{name}.webp").open("rb") as file:
        return np.array(Image.open(file))
