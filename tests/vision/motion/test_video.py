import numpy as np
import pytest

pytest.importorskip("cv2")

import cv2
from skimage import data

from benchmarks.common import f_measure
from benchmarks.video import planted, score
from schatten.vision import separate_video
from schatten.vision.motion import scene
from schatten.vision.motion.foreground import clean_mask
from schatten.vision.motion.occlusion import restless


def video(n_frames=40, **options):
    return tuple(map(np.array, zip(*planted(n_frames, **options), strict=True)))


def lamp(t, x, y):
    return 1 + (t > 0.5) * 0.6 * np.exp(-4 * ((x - 0.6) ** 2 + (y - 0.6) ** 2))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": 0},
        {"noise": 10},
        {"n_frames": 3},
        {"side": 30},
        {"pause": 0.6, "n_frames": 64},
        {"light": lambda t, x, y: 0.4 + 0.8 * t},
        {"light": lambda t, x, y: 1.0 if t < 0.6 else 0.4},
        {"light": lambda t, x, y: 1 + 0.2 * np.sin(6 * t) * x + 0.1 * np.cos(9 * t) * y},
        {"light": lamp},
    ],
    ids=["plain", "clean", "noisy", "short", "large", "pause", "dawn", "switch", "sweep", "lamp"],
)
def test_finds_the_object_and_what_is_behind_it(options):
    frames, backgrounds, masks = video(**options)
    result = separate_video(frames)
    assert f_measure(result.foreground, masks) > 0.96
    assert np.abs(result.background - backgrounds)[masks].mean() < 4


@pytest.mark.parametrize("options", [{"penalty": "2/3"}, {"solver": "admm"}])
def test_other_penalty_and_solver(options):
    frames, _, masks = video(light=lambda t, x, y: 0.5 + 0.6 * t)
    assert f_measure(separate_video(frames, **options).foreground, masks) > 0.96


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x[..., 2],
        lambda x: x[..., 2:],
        lambda x: x / 255,
        lambda x: x * 1e9,
        lambda x: x.astype(np.uint16) * 4 + 30000,
        lambda x: x.astype(np.int16) - 128,
    ],
    ids=["grey", "one channel", "float", "huge", "offset", "signed"],
)
def test_type_and_range_do_not_matter(convert):
    frames, _, masks = video()
    frames = convert(frames)
    frames.flags.writeable = False
    result = separate_video(frames)
    assert (result.background.shape, result.background.dtype) == (frames.shape, frames.dtype)
    assert (result.still.shape, result.still.dtype) == (frames.shape[1:], frames.dtype)
    assert result.foreground.dtype == bool
    assert f_measure(result.foreground, masks) > 0.9


def test_nothing_is_found_where_nothing_moves():
    assert not separate_video(video(side=0)[0]).foreground.any()
    assert not separate_video(np.zeros((5, 9, 11))).foreground.any()


def test_gaps_are_filled_however_they_are_marked():
    frames, backgrounds, masks = video()
    missing = np.random.default_rng(0).random(masks.shape) < 0.1
    missing[:, 50:53, :30] = True
    result = separate_video(np.where(missing[..., None], np.uint8(255), frames), missing)
    assert f_measure(result.foreground, masks) > 0.96
    assert np.abs(result.background - backgrounds)[missing].mean() < 3
    gaps = np.broadcast_to(missing[..., None], frames.shape)
    alpha = np.concatenate([frames, ~gaps[..., :1] * np.uint8(255)], axis=3)
    for marked in np.where(gaps, np.nan, frames), np.ma.masked_array(frames, gaps), alpha:
        assert f_measure(separate_video(marked).foreground, result.foreground) > 0.995


def test_a_list_of_masked_frames_keeps_its_gaps():
    frames, backgrounds, _ = video(8)
    gaps = np.zeros(frames.shape, bool)
    gaps[3, :20, :20] = True
    listed = list(np.ma.masked_array(frames * ~gaps, gaps))
    result = separate_video(listed, stabilize=False)
    assert not result.foreground[3, :10, :10].any()
    assert np.abs(result.background - backgrounds)[gaps].mean() < 4


def test_half_of_the_pixels_may_be_missing():
    frames, _, masks = video(64)
    missing = np.random.default_rng(0).random(masks.shape) < 0.5
    assert f_measure(separate_video(frames, missing).foreground, masks) > 0.92


def test_stabilized_masks_are_in_each_frames_coordinates():
    frames, backgrounds, masks = video(24, shake=4)
    assert f_measure(separate_video(frames, stabilize=False).foreground, masks) < 0.9
    result = separate_video(frames)
    assert result.stabilized
    assert f_measure(result.foreground, masks) > 0.95
    assert np.abs(result.background - backgrounds).mean() < 3
    assert result.still.shape == frames.shape[1:]


def filmed(pan=0.0, zoom=1.0, n_frames=40):
    """A square before a photo, as the camera pans by a share of the width, and zooms."""
    photo, frames, masks = data.astronaut()[::2, ::2], [], np.zeros((n_frames, 96, 128), bool)
    for t, mask in zip(np.linspace(0, 1, n_frames), masks, strict=True):
        size = zoom**-t
        view = np.array([[size, 0, 90 + 128 * pan * t - 64 * size], [0, size, 110 - 48 * size]])
        frames.append(cv2.warpAffine(photo, view, (128, 96), flags=cv2.WARP_INVERSE_MAP | 1))
        mask[40:56, int(110 * (1 - t)) :][:, :16] = True
    return np.where(masks[..., None], np.uint8([40, 220, 90]), frames), masks


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pan", [0, 0.03, 0.2])
def test_a_slow_pan_is_undone_unasked(pan):
    frames, masks = filmed(pan, n_frames=24)
    result = separate_video(frames)
    assert result.stabilized == (pan > 0)
    assert f_measure(result.foreground, masks) > 0.9


def test_what_cannot_be_undone_is_named():
    still, panned, zoomed = (filmed(*move, n_frames=12)[0] for move in [(), (0.6,), (0, 1.4)])
    cut = np.concatenate([still, still[:, ::-1, ::-1]])
    for word, frames in ("pans", panned), ("zooms", zoomed), ("cut", cut):
        with pytest.warns(UserWarning, match=word):
            separate_video(frames)


def test_a_long_video_learns_a_background_for_each_stretch(monkeypatch):
    monkeypatch.setattr(scene, "_LONGEST_STRETCH", 6)
    frames, _, masks = video(6)
    both, truth = (np.concatenate([x, x[:, ::-1]]) for x in (frames, masks))
    assert f_measure(separate_video(both).foreground, truth) > 0.96


@pytest.mark.parametrize("n_frames", [3, 64, 65, 700, 6000, 6001, 100_003])
def test_the_plan_covers_each_frame_once(n_frames):
    stretches = scene.plan(n_frames)
    assert [t for stretch, _ in stretches for t in stretch] == list(range(n_frames))
    for stretch, sampled in stretches:
        assert sampled == sorted(set(sampled))
        assert all(t in stretch for t in sampled)


def test_threads_do_not_change_the_result():
    frames = video(300, height=32, width=40, side=8)[0]
    one, two = (separate_video(frames, n_jobs=count) for count in (1, 2))
    np.testing.assert_array_equal(one.background, two.background)
    np.testing.assert_array_equal(one.foreground, two.foreground)


def test_clean_up_removes_specks_and_fills_holes():
    mask = np.zeros((120, 160), bool)
    mask[20:80, :60], mask[35:65, 15:45], mask[100, 100] = True, False, True
    clean_mask(mask)
    assert mask[22:78, :58].all()
    assert not mask[82:].any()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((np.zeros((1, 20, 20)),), ValueError, "single frame"),
        ((np.zeros((20, 20, 3)),), ValueError, "single frame"),
        ((np.zeros((20, 20)),), ValueError, "T x H x W"),
        ((np.zeros((20, 5, 20)),), ValueError, "sides of 8"),
        (([np.zeros((9, 9)), np.zeros((9, 10))],), ValueError, "Frame 1 has shape"),
        (("clip.mp4",), TypeError, "schatten video"),
        ((np.zeros((5, 9, 9)), np.zeros((9, 8), bool)), ValueError, "missing has shape"),
        ((np.zeros((5, 9, 9)), np.zeros((9, 9))), TypeError, "boolean"),
        ((np.full((5, 9, 9), np.nan),), ValueError, "missing"),
    ],
)
def test_bad_input_is_explained(arguments, error, message):
    with pytest.raises(error, match=message):
        separate_video(*arguments)


@pytest.mark.filterwarnings("error")
def test_a_real_light_switch(shared_data):
    from benchmarks.video import load

    clip = load.__wrapped__("LightSwitch")
    assert score(separate_video(clip.frames).foreground, clip) > 0.8


def test_leaves_in_the_wind_are_background(shared_data):
    from benchmarks.video import load, score

    clip = load("fall")
    result = separate_video(clip.frames)
    assert score(result.foreground, clip) > 0.75
    assert not result.stabilized


def test_someone_who_stirs_now_and_then_is_not_taken_for_leaves():
    rng = np.random.default_rng(0)
    thumbnails = rng.normal(100, 1, (60, 20, 30, 1))
    thumbnails[:, :5, :5] += rng.normal(0, 20, (60, 5, 5, 1))
    thumbnails[:, 10:, 20:25] += np.repeat([0, 80, 20, 90, 0, 60], 10)[:, None, None, None]
    found = restless(thumbnails, 0.5)
    assert found[:5, :5].mean() > 0.9 and found[10:, 20:25].mean() < 0.1
