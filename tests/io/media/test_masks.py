import numpy as np
import pytest

from schatten.io.media.images import write_image
from schatten.io.media.masks import read_mask

MARKED = np.eye(4, 5, dtype=bool)
WHITE, GREYS = MARKED * np.uint8(255), np.arange(20, dtype=np.uint8).reshape(4, 5)


@pytest.mark.parametrize(
    "pixels",
    [
        WHITE,
        MARKED.astype(np.uint8),
        MARKED.astype(np.float32),
        MARKED * np.uint16(65535),
        np.where(MARKED, 240, 9).astype(np.uint8),
        np.dstack([WHITE, 0 * WHITE, 0 * WHITE]),
        np.dstack([WHITE, WHITE, WHITE, WHITE]),
        np.dstack([WHITE, np.full_like(WHITE, 255)]),
        np.dstack([GREYS, ~WHITE]),
    ],
    ids=["white", "0 and 1", "float", "16-bit", "lossy", "red", "layer", "opaque", "erased"],
)
def test_the_ways_of_drawing_a_mask_agree(tmp_path, pixels):
    write_image(tmp_path / "mask.tif", pixels)
    np.testing.assert_array_equal(read_mask(tmp_path / "mask.tif", (4, 5)), MARKED)
