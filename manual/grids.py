"""The picture of the guide to grids."""

import io
from typing import Any

from PIL import Image


def grids(fit: Any) -> Image.Image:
    fit.plot().savefig(file := io.BytesIO(), format="png", dpi=88)
    return Image.open(file)
