"""Folders of images, against torchvision's reader and the pixels that were saved."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import fedpd
from fedpd.data.catalog import Request, load_data
from fedpd.data.readers.image import read_image, shape_of
from fedpd.data.sources.image_folders import Images

CLASSES = ("blue", "green", "rød")


def tree(folder, each=12, classes=CLASSES, seed=0, size=(10, 8)):
    rng = np.random.default_rng(seed)
    for name in classes:
        Path(folder, name).mkdir(parents=True)
        for k in range(each):
            pixels = rng.integers(100, size=(*size, 3)) + 150 * np.eye(3)[2 - CLASSES.index(name)]
            Image.fromarray(pixels.astype(np.uint8)).save(Path(folder, name, f"{k}.png"))


def test_the_pixels_and_labels_are_torchvisions():
    from torchvision import datasets, transforms

    tree("pics")
    data = load_data({"name": "images", "path": "pics", "size": [5, 6]}, Request())
    theirs = datasets.ImageFolder("pics", transforms.Compose([transforms.Resize((5, 6)), transforms.ToTensor()]))
    expected = sorted((theirs.classes[label], *image.flatten().tolist()) for image, label in theirs)
    assert sorted((label, *row) for label, row in zip(data.train.target, data.train.features, strict=True)) == expected


def turned(image, file):
    exif = Image.Exif()
    exif[0x0112] = 6
    image.transpose(Image.Transpose.ROTATE_90).save(file, "PNG", exif=exif)


def as_alpha(image, file):
    Image.merge("LA", [Image.new("L", image.size), image.point(lambda value: 255 - value)]).save(file, "PNG")


SAVERS = [
    *(lambda image, file, kind=kind: image.save(file, kind) for kind in ("PNG", "BMP", "GIF", "TIFF", "PPM")),
    lambda image, file: image.convert("RGB").save(file, "WEBP", lossless=True),
    lambda image, file: image.convert("RGBA").save(file, "PNG"),
    lambda image, file: image.convert("CMYK").save(file, "TIFF"),
    lambda image, file: Image.fromarray(np.asarray(image).astype(np.uint16) * 257).save(file, "PNG"),
    turned,
    as_alpha,
]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sampled_from(SAVERS), st.integers(1, 9), st.integers(1, 9), st.sampled_from([1, 3]))
def test_a_picture_reads_alike_however_it_was_saved(save, height, width, channels):
    pixels = np.random.default_rng(height).integers(256, size=(height, width), dtype=np.uint8)
    save(Image.fromarray(pixels), file := Path("named wrongly.jpg"))
    assert shape_of(file)[1:] == (height, width)
    np.testing.assert_allclose(read_image(file, (channels, height, width)), [pixels / 255] * channels, atol=1e-6)


@pytest.mark.parametrize(
    "problem", ["neural problem.model=cnn data.augment=[flip,crop] rounds=25", "logistic problem.l2=0.01"]
)
def test_one_folder_from_the_command_line_to_a_prediction(cli, problem):
    tree("my pics")
    tree("new", 2, seed=1, size=(30, 33))
    for litter in ("my pics/.DS_Store", "my pics/blue/._1.png", "my pics/blue/Thumbs.db", "my pics/green/notes.txt"):
        Path(litter).write_text("x")
    done = cli(f"problem={problem} data=images 'data.path=my pics' data.test_share=0.25 clients=2 out=run")
    assert done.result["test"]["accuracy"] == 1
    assert done.result["message"].endswith("notes.txt") and ".DS_Store" not in done.out
    answers = fedpd.predict("run", "new")
    assert answers["prediction"].tolist() == [Path(file).parent.name for file in answers["file"]] != []
    assert "new/blue/0.png,blue," in cli("predict run new/blue/0.png").out


def test_a_folder_for_each_site_on_any_workers(cli):
    for site, classes in enumerate([CLASSES[:1], CLASSES[1:], CLASSES]):
        tree(f"site_{site}/train", 6, classes, site, size=(8 + site, 8))
        tree(f"site_{site}/test", 2, classes, site + 5)
    line = "problem=neural data=images 'data.path=site_*/train' 'data.test_path=site_*/test'"
    line += " data.augment=crop dtype=float64"
    whole = cli(f"{line} rounds=6 out=whole").result
    assert [(Path(each["site"]).parent.name, each["rows"]) for each in whole["test_by_site"]] == [
        ("site_0", 2),
        ("site_1", 4),
        ("site_2", 6),
    ]
    cli(f"{line} rounds=3 workers=2 out=run")
    assert cli("resume run rounds=6 workers=1").code == 0
    torch.testing.assert_close(*(torch.load(f"{name}/model.pt", weights_only=True) for name in ("run", "whole")))
    shutil.copy("site_1/train/green/0.png", "site_1/train/green/more.png")
    assert "the data have changed" in cli("resume run rounds=7").err


def test_only_training_images_are_augmented():
    tree("pics", 1)
    data = load_data({"name": "images", "path": "pics", "augment": "flip"}, Request(as_needed=True))
    train, test = (Images(data, data.train, torch.zeros(3), data.shape, training) for training in (True, False))
    plain = test[0][0]
    assert {(train[0][0].equal(plain), test[0][0].equal(plain)) for _ in range(30)} == {(True, True), (False, True)}
    assert all((image := train[0][0]).equal(plain) or image.equal(plain.flip(2)) for _ in range(9))


def cut_short():
    Path("pics/blue/3.png").write_bytes(Path("pics/blue/3.png").read_bytes()[:90])


@pytest.mark.parametrize(
    ("prepare", "line", "words"),
    [
        (cut_short, "data.path=pics", "blue/3.png"),
        (lambda: Path("pics/blue/3.png").write_text("<html>"), "data.path=pics", "blue/3.png"),
        (lambda: (tree("all/train"), tree("all/val")), "data.path=all", "all/train, with data.test_path="),
        (lambda: (tree("all/north"), tree("all/south")), "data.path=all", "seem to be no classes"),
        (lambda: Image.new("F", (8, 10), 900).save("pics/blue/9.tif"), "data.path=pics", "outside the range"),
        (lambda: Path("pics/green").rename("pics/Blue "), "data.path=pics", "Name them alike"),
        (None, "data.path=pics/blue", "Sort them by class"),
        (None, "data.path=gone", "cannot list the folder"),
        (None, "data.path=pics data.size=[1,2,3]", "[height,width]"),
        (None, "data.path=pics data.scale=standard", "Leave data.scale unset"),
        (None, "data.path=pics data.augment=flip problem=svm", "needs problem=neural"),
        (None, "data=file data.path=pics", "use data=images"),
    ],
)
def test_what_cannot_be_read_is_refused_before_the_run(cli, prepare, line, words):
    tree("pics")
    prepare and prepare()
    done = cli(f"{'problem=neural' * ('problem' not in line)} {'data=images' * ('data=' not in line)} {line} out=run")
    assert (done.code, words in done.err, Path("run").exists()) == (2, True, False), done.err
