import numpy as np
import pytest

pytest.importorskip("cv2")

from scipy import ndimage

from benchmarks.alignment import corner_error, load_rasl, nuts, photo, planted, without_low_rank
from schatten.vision import align, stacks, warps

SIDE = 64
SHAPE = SIDE, SIDE


def batch(count=10, **options):
    return planted([photo("astronaut", 96)] * count, SIDE, **options)


@pytest.fixture(scope="module")
def aligned():
    images, true = batch(12)
    return images, true, align(images)


def test_recovers_known_warps_under_light_and_occlusion(aligned):
    _, true, result = aligned
    assert corner_error(result.transforms, true, SHAPE) < 0.1
    assert result.failed == ()
    assert (result.transforms[:, 2] == [0, 0, 1]).all()


def test_transforms_go_from_output_to_input_and_the_outside_is_missing(aligned):
    images, _, result = aligned
    y, x = np.mgrid[:SIDE, :SIDE]
    u, v, _ = np.tensordot(result.transforms[0], [x, y, np.ones_like(x)], 1)
    inside = (np.minimum(u, v) > -0.5) & (np.maximum(u, v) < SIDE - 0.5)
    assert not inside.all()
    assert (np.isfinite(result.aligned[0]) == inside).mean() > 0.998
    expected = ndimage.map_coordinates(images[0], [v, u], mode="nearest")
    assert np.nanmean(np.abs(result.aligned[0] - expected)) < 0.01
    assert np.isfinite(result.low_rank).all()
    assert not result.sparse[np.isnan(result.aligned)].any()


def test_the_batch_neither_drifts_nor_shrinks(aligned):
    mean = aligned[2].transforms.mean(axis=0)
    np.testing.assert_allclose(
        warps.corners(mean, SHAPE), warps.corners(np.eye(3), SHAPE), atol=0.1
    )


@pytest.mark.parametrize("most_decomposed", [10**6, 4000])
def test_an_occlusion_goes_to_the_sparse_part(monkeypatch, most_decomposed):
    monkeypatch.setattr(stacks, "_MOST_DECOMPOSED", most_decomposed)
    images, _ = batch(12, occlusion=0, shift=1)
    images[3, 20:35, 20:35] += 0.7
    result = align(images)
    assert result.sparse[3, 24:31, 24:31].min() > 0.5
    assert np.abs(np.delete(result.sparse, 3, axis=0)).mean() < 0.01


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("translation", {"distortion": 0}),
        ("euclidean", {"distortion": 0, "degrees": 10, "shift": 6.4}),
        ("similarity", {"distortion": 0, "degrees": 5}),
        ("affine", {"degrees": 10, "shift": 6.4}),
        ("projective", {"perspective": 0.03}),
    ],
)
def test_each_family(family, options):
    images, true = batch(**options)
    found = align(images, family).transforms
    assert corner_error(found, true, SHAPE) < 0.2
    linear = found[:, :2, :2]
    squares = linear @ linear.swapaxes(1, 2)
    if family == "translation":
        assert (linear == np.eye(2)).all()
    elif family == "euclidean":
        np.testing.assert_allclose(squares - np.eye(2), 0, atol=1e-6)
    elif family == "similarity":
        np.testing.assert_allclose(squares / squares[:, :1, :1] - np.eye(2), 0, atol=1e-6)


@pytest.mark.parametrize("options", [{"penalty": "2/3"}, {"solver": "admm"}])
def test_other_penalty_and_solver(options):
    images, true = batch(occlusion=0.05)
    assert corner_error(align(images, **options).transforms, true, SHAPE) < 0.2


def test_a_pair_in_colour_with_gaps():
    images, true = batch(2, occlusion=0)
    colour = np.stack([images, 1 - 0.3 * images, images], axis=3) * 1000
    colour[0, 10:20, 30:40] = np.nan
    result = align(colour)
    assert corner_error(result.transforms, true, SHAPE) < 0.2
    assert result.aligned.shape == result.low_rank.shape == result.sparse.shape == colour.shape


def test_initial_and_shape_select_a_part_of_images_of_any_size():
    images, true = batch(occlusion=0, shift=2)
    margins = 7 * np.arange(len(images))
    padded = [np.pad(image, ((0, 0), (m, 0))) for image, m in zip(images, margins, strict=True)]
    moves = np.array([warps.shift(m, 0) for m in margins])
    result = align(padded, initial=moves @ warps.shift(8, 8), shape=(40, 48))
    assert result.aligned.shape == (10, 40, 48)
    assert corner_error(result.transforms, moves @ true @ warps.shift(8, 8), (40, 48)) < 0.15


def test_strays_are_named_and_do_no_harm():
    images, true = batch(12)
    images[4], images[7], images[9] = photo("coffee", SIDE), 0, np.nan
    with pytest.warns(UserWarning, match="Images 4, 7, 9 .* would not align"):
        result = align(images)
    assert result.failed == (4, 7, 9)
    assert (result.transforms[4] == np.eye(3)).all()
    others = np.delete(np.arange(12), result.failed)
    assert corner_error(result.transforms[others], true[others], SHAPE) < 0.15


def test_images_with_nothing_in_common_all_fail():
    with pytest.warns(UserWarning, match="would not align"):
        assert align(np.random.default_rng(0).random((4, 48, 48))).failed == (0, 1, 2, 3)


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        (np.zeros((1, 9, 9)), {}, "at least 2"),
        (np.zeros((9, 9)), {}, "Image 0 has shape"),
        ([np.zeros((9, 9)), np.zeros((9, 10))], {}, "one size"),
        (np.zeros((2, 9, 9)), {"transform": "rigid"}, "euclidean"),
        (np.zeros((2, 9, 9)), {"initial": np.zeros((3, 3, 3))}, r"\(2, 3, 3\)"),
        (np.zeros((2, 9, 9)), {"initial": np.zeros((3, 3))}, "invertible"),
        (np.zeros((2, 9, 9)), {"initial": warps.shift(99, 0)}, "inside the output"),
        (np.zeros((2, 9, 9)), {"shape": (9,)}, "height, width"),
        (np.zeros((2, 9, 9)), {"solver": "fast"}, "solver"),
    ],
)
def test_bad_input_is_explained(images, options, message):
    with pytest.raises(ValueError, match=message):
        align(images, **options)


def test_moving_shadows_do_not_lead_the_images_astray(shared_data):
    images, true = nuts(1)
    assert corner_error(align(images).transforms, true, images.shape[1:]) < 0.3


def test_the_low_rank_stage_does_no_harm(aligned):
    images, true, result = aligned
    without = corner_error(without_low_rank(images), true, SHAPE)
    assert corner_error(result.transforms, true, SHAPE) <= without + 1e-3


def test_the_dummy_head_grows_sharper(shared_data):
    images, options = load_rasl("dummy")
    result = align(images[:30], **options | {"initial": options["initial"][:30]})
    before, after = images[:30, 5:54, 5:54].mean(axis=0), np.nanmean(result.aligned, axis=0)
    assert result.failed == ()
    assert np.sum(np.square(np.gradient(after))) > 2 * np.sum(np.square(np.gradient(before)))
