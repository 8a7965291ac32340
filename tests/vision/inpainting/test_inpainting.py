import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import binary_dilation
from scipy.spatial import KDTree

from benchmarks.inpainting import biharmonic, random_gaps, shaped_gaps
from benchmarks.photos import bundled_photos, load_photos, psnr, square
from schatten.vision import inpaint
from schatten.vision.inpainting import filling


@pytest.fixture(scope="module")
def photos():
    return bundled_photos(96)


@pytest.mark.parametrize("penalty", ["1/2", "2/3"])
def test_beats_biharmonic_without_seeing_the_gaps(photos, penalty):
    photo, missing = photos["camera"], random_gaps((96, 96), 0.7)
    filled = inpaint(np.where(missing, 255, photo), missing, penalty=penalty)
    assert psnr(filled, photo) > psnr(biharmonic(photo, missing), photo) + 0.5
    np.testing.assert_array_equal(filled, inpaint(photo, missing, penalty=penalty, n_jobs=1))


@pytest.mark.parametrize("kind", ["scratches", "10% of rows", "16 x 16 blocks"])
def test_shaped_gaps_continue_a_pattern(kind):
    rows, columns = np.indices((96, 96))
    stripes, missing = 128 + 100 * np.sin((rows + 2 * columns) / 3), shaped_gaps(96)[kind]
    assert np.abs(inpaint(stripes, missing) - stripes)[missing].mean() < 3


@pytest.mark.parametrize("solver", ["adaptive", "admm"])
def test_recovers_a_low_rank_image_that_is_not_smooth(solver):
    rng = np.random.default_rng(0)
    image = rng.random((80, 3)) @ rng.random((3, 70))
    filled = inpaint(image, random_gaps(image.shape, 0.4), solver=solver)
    assert np.linalg.norm(filled - image) < 0.03 * np.linalg.norm(image)


def test_admm_interpolates_rows_that_low_rank_cannot_see():
    ramp = np.add.outer(np.arange(40.0), np.arange(50.0))
    holed = ramp.copy()
    holed[20], holed[:, 30] = np.nan, np.nan
    np.testing.assert_allclose(inpaint(holed, solver="admm"), ramp, atol=0.5)


def test_units_do_not_matter(photos):
    photo, missing = photos["chelsea"][:48, :48].astype(float), random_gaps((48, 48), 0.5)
    moved = inpaint(photo * 1e-9 - 3e-6, missing)
    assert np.abs((moved + 3e-6) * 1e9 - inpaint(photo, missing)).mean() < 0.2


@settings(max_examples=25)
@given(
    st.sampled_from([(1, 1), (1, 9), (2, 3), (13, 12), (21, 17)]),
    st.sampled_from([(), (1,), (2,), (3,), (4,)]),
    st.sampled_from(["u1", "u2", "i2", "f2", "f4", "f8", "?"]),
    st.floats(0, 1),
    st.booleans(),
)
def test_keeps_type_range_and_known_pixels(size, channels, dtype, share, per_channel):
    rng = np.random.default_rng(0)
    image = rng.integers(100, size=size + channels).astype(dtype)
    missing = rng.random(image.shape if per_channel else size) < share
    missing[0, 0] = False
    before, filled = image.copy(), inpaint(image, missing)
    assert (filled.shape, filled.dtype) == (image.shape, image.dtype)
    np.testing.assert_array_equal(filled[~missing], before[~missing])
    np.testing.assert_array_equal(image, before)
    assert image[~missing].min() <= filled.min() <= filled.max() <= image[~missing].max()


def test_tiles_and_wide_holes_leave_no_seam(monkeypatch):
    monkeypatch.setattr(filling, "_TILE", 50)
    ramp = np.add.outer(np.arange(96.0), np.arange(100.0))
    missing = np.zeros(ramp.shape, bool)
    missing[10:86, 12:88] = True
    error = inpaint(ramp, missing) - ramp
    assert np.abs(error).max() < 8
    assert np.abs(np.diff(error)).max() < 1.5


def test_palette_image_is_filled_as_colours():
    image = Image.new("P", (16, 16), 1)
    image.putpalette([0, 0, 0, 10, 20, 30])
    assert (inpaint(image, np.eye(16)) == [10, 20, 30]).all()


@pytest.mark.parametrize(
    ("image", "missing", "options", "message"),
    [
        (np.ones((4, 5)), np.ones((5, 4), bool), {}, "same height and width"),
        (np.ones((4, 5)), np.ones((4, 5), bool), {}, "Every pixel is missing"),
        (np.ones((4, 5)), np.arange(20).reshape(4, 5), {}, "Threshold it"),
        (np.ones((3, 8, 8)), None, {}, "channels last"),
        (np.full((4, 5), np.inf), None, {}, "infinity"),
        (np.ones((4, 5)), None, {"penalty": "1"}, "penalty must be"),
        (np.ones((4, 5)), None, {"solver": "pcp"}, "solver must be"),
    ],
)
def test_refusals(image, missing, options, message):
    with pytest.raises(ValueError, match=message):
        inpaint(image, missing, **options)


def test_a_fill_keeps_to_the_colours_around_it(shared_data):
    facade, missing = square(load_photos()["re7"], 200), np.zeros((200, 200), bool)
    for top, left in np.random.default_rng(6).integers(0, 165, (4, 2)):
        missing[top : top + 35, left : left + 35] = True
    around = binary_dilation(missing, np.ones((41, 41))) & ~missing
    assert KDTree(facade[around]).query(inpaint(facade, missing)[missing])[0].max() < 15
