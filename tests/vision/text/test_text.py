import socket

import cv2
import numpy as np
import pytest

from benchmarks.common import f_measure, rse
from benchmarks.lettering import (
    CAPTIONS,
    captioned,
    lines_of_text,
    overlay,
    paper_problem,
    rank_ten,
    scattered_words,
)
from benchmarks.photos import bundled_photos, camera_photos, load_photos, psnr
from schatten.vision import remove_text


@pytest.fixture(scope="module")
def photos():
    return bundled_photos(160)


@pytest.mark.parametrize(
    ("name", "seed", "lines", "penalty"),
    [("brick", 9, False, "1/2"), ("coffee", 1, True, "2/3")],
)
def test_meets_the_papers_figures(photos, name, seed, lines, penalty):
    problem = paper_problem(photos[name], seed, lines=lines)
    found = remove_text(np.nan_to_num(problem.image), problem.missing, penalty=penalty)
    assert f_measure(found.mask, problem.text) >= 0.9905
    assert rse(found.image, problem.truth) <= 0.0396
    assert not (found.mask & problem.missing).any()


def test_low_rank_reveals_text_of_no_one_colour(photos):
    truth = rank_ten(photos["chelsea"])[:160, :176]
    words = scattered_words(truth.shape, font="DejaVuSans")
    problem = overlay(truth, words, truth + np.random.default_rng(0).uniform(0.2, 0.5, truth.shape))
    found = remove_text(problem.image)
    assert f_measure(found.mask, problem.text) > 0.98
    assert rse(found.image, truth) < 0.02


def test_admm_finds_light_text_at_the_true_rank():
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((128, 3)) @ rng.standard_normal((3, 128)) / 6
    problem = overlay(truth, scattered_words(truth.shape, cover=0.03, font="DejaVuSans"), 1.0)
    found = remove_text(problem.image, solver="admm", rank=3)
    assert f_measure(found.mask, problem.text) > 0.95


@pytest.mark.parametrize(("smooth", "least"), [(False, 0.99), (True, 0.92)])
def test_two_inks_on_a_photo(photos, smooth, least):
    photo, words = photos["chelsea"], lines_of_text((160, 160), smooth=smooth)
    inks = np.where(np.arange(160)[:, None, None] < 92, [255, 255, 255], [20, 40, 220])
    lettered = np.rint(overlay(photo, words, inks).image).astype(np.uint8)
    found = remove_text(lettered)
    assert f_measure(found.mask, words > 0) > least
    assert psnr(found.image, photo) > psnr(lettered, photo) + 12
    np.testing.assert_array_equal(found.image[~found.mask], lettered[~found.mask], strict=True)


@pytest.mark.parametrize("inks", [(255, 0), (0, 255)])
def test_outline_goes_with_its_letters(photos, inks):
    photo, words = photos["chelsea"], lines_of_text((160, 160), size=24) > 0
    lettered, outlined = photo.copy(), cv2.dilate(words.view("u1"), np.ones((3, 3))) > 0
    lettered[outlined], lettered[words] = inks
    found = remove_text(lettered)
    assert found.mask[outlined].mean() > 0.98
    assert psnr(found.image, photo) > psnr(lettered, photo) + 12


def test_images_without_text_are_left_alone(photos):
    clipped = np.clip(1.5 * photos["astronaut"] - 50, 0, 255)
    dim = np.random.default_rng(0).normal(photos["camera"] / 40, 0.4).clip(0).astype(np.uint8)
    plain = dim, np.zeros((30, 30)), np.ones((1, 1)), rank_ten(photos["rocket"])
    for image in (*photos.values(), clipped, *plain):
        found = remove_text(image)
        assert not found.mask.any()
        np.testing.assert_array_equal(found.image, image, strict=True)


def test_busy_photos_without_text_are_left_alone(shared_data):
    for photo in (*camera_photos().values(), *load_photos().values()):
        assert not remove_text(photo).mask.any()


@pytest.mark.parametrize(("style", "quality"), list(zip(CAPTIONS, [None, 75] * 2, strict=True)))
def test_a_caption_goes_and_nothing_else(photos, style, quality):
    # At the larger size, the photo's sky is of low rank, and its rocket must not pass for text.
    photo = bundled_photos(256)["rocket"] if style == "date stamp" else photos["rocket"]
    problem = captioned(photo, style, 1, quality)
    found = remove_text(problem.image)
    assert found.mask[problem.text].mean() >= 0.98
    near = cv2.dilate(problem.text.view("u1"), np.ones((33, 33))) > 0
    assert not (found.mask & ~near).any()
    assert not remove_text(found.image).mask.any()


def test_a_region_spares_the_text_outside_it(photos):
    photo, words = photos["chelsea"], lines_of_text((160, 160), smooth=True)
    lettered = np.rint(overlay(photo, words, 255).image).astype(np.uint8)
    found = remove_text(lettered, region=(0, 90, 999, 999))
    assert found.mask[90:][words[90:] > 0].mean() > 0.98
    np.testing.assert_array_equal(found.image[:90], lettered[:90])


@pytest.mark.parametrize("region", [(0, 0, 9), (0, 0, 0, 9), (40, 0, 9, 9), (0.5, 0, 9, 9), "all"])
def test_a_bad_region_is_explained(region):
    with pytest.raises(ValueError, match="left, top, width"):
        remove_text(np.zeros((30, 30)), region=region)


def test_the_networks_load_from_disk(monkeypatch, photos):
    from schatten.vision.text import reading

    reading._network.cache_clear()
    monkeypatch.delattr(socket, "socket")
    assert remove_text(captioned(photos["chelsea"], "white").image).mask.any()


def test_an_object_on_a_plain_backdrop_is_neither_erased_nor_painted_over(photos):
    photo = np.full((170, 240, 3), 120, np.uint8)
    photo[60:150, 100:190] = photos["chelsea"][30:120, 30:120]
    words = np.zeros(photo.shape[:2])
    words[90:120] = lines_of_text((40, 240), smooth=True)[:30]
    lettered = np.rint(overlay(photo, words, 255).image).astype(np.uint8)
    found = remove_text(lettered)
    assert not found.mask[:85].any() and not found.mask[125:].any()
    assert psnr(found.image[90:120, 100:190], photo[90:120, 100:190]) > 26
