"""An image gives its own pixels and its own label, or is refused. None is skipped in silence."""

import struct
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps

from incbab import InputError
from incbab.inputs.datasets import labels_of, read_data

SHAPE = (1, 1, 4, 4)
RAMP = np.arange(0, 256, 16, np.uint8).reshape(4, 4)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pixels(source):
    return read_data(source, SHAPE, 2, None, None).inputs(0)


def tiff(bits, data, photometric=1, sample_format=1, samples=1):
    tags = {256: 4, 257: 4, 258: bits, 259: 1, 262: photometric, 273: 8, 277: samples, 278: 4}
    tags |= {279: len(data), 339: sample_format}
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    start = b"II*\0" + struct.pack("<I", 8 + len(data))
    Path("i").write_bytes(start + data + struct.pack("<H", len(tags)) + entries + bytes(4))
    return "i"


def save(name, value=200, **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    image = Image.fromarray(value) if np.ndim(value) else Image.new("L", (4, 4), value)
    image.save(name, **options)
    return name


def test_deep_and_inverted_pixels():
    deep = RAMP.astype("<u2") * 257
    np.testing.assert_allclose(pixels(tiff(8, RAMP.tobytes(), 0)), 1 - RAMP.ravel() / 255, 1e-6)
    np.testing.assert_allclose(pixels(tiff(16, deep.tobytes(), 0)), 1 - RAMP.ravel() / 255, 1e-6)
    np.testing.assert_allclose(pixels(tiff(12, b"\xff\xf8\x00" * 8)), [1, 2048 / 4095] * 8, 1e-6)
    for name in ("deep.png", "deep.pgm", "deep.tif"):
        np.testing.assert_allclose(pixels(save(name, deep)), RAMP.ravel() / 255, 1e-6)
    np.testing.assert_allclose(pixels(save("keyed.png", transparency=7)), 200 / 255, 1e-6)
    np.testing.assert_allclose(pixels(save("dark.png", 3)), 3 / 255, 1e-6)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tiff(8, bytes([156] * 16), sample_format=2), "signed"),
        (lambda: tiff(16, bytes(32), sample_format=2), "signed"),
        (lambda: save("i.tif", RAMP.astype(np.int32)), "32-bit"),
        (lambda: Image.fromarray(RAMP.astype(np.int32)), "32-bit"),
        (lambda: tiff(16, bytes(96), photometric=2, samples=3), "depth"),
        (lambda: save("i.png", RAMP.astype(np.uint16)), "--scale"),
        (lambda: save("i.tif", RAMP.astype("f4")), "--scale"),
        (lambda: save("i.png", RAMP, transparency=16), "transparent"),
        (lambda: save("i.png", np.dstack([RAMP] * 3), transparency=(16,) * 3), "transparent"),
        (lambda: save("i.tif", save_all=True, append_images=[Image.fromarray(RAMP)]), "pages"),
        (lambda: save("i.gif", save_all=True, append_images=[Image.fromarray(RAMP)]), "frames"),
    ],
)
def test_images_that_would_be_misread(make, cause):
    with pytest.raises(InputError, match=cause):
        pixels(make())


def test_a_large_image_is_refused_from_its_header():
    Path("large.pgm").write_bytes(b"P5 9000 9000 255\n")
    with pytest.raises(InputError, match="9000 wide"):
        pixels("large.pgm")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_images_are_turned_upright(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    exif[282] = 72.0
    with Image.open(save("i.png", RAMP, exif=exif)) as image:
        upright = np.asarray(ImageOps.exif_transpose(image)).ravel() / np.float32(255)
    mistyped = exif.tobytes().replace(b"\x01\x1a\x00\x05", b"\x01\x1a\x00\x02")
    assert mistyped != exif.tobytes()
    for name, tags in (("i.png", exif), ("i.tif", exif), ("j.png", mistyped)):
        assert (pixels(save(name, RAMP, exif=tags)) == upright).all()


def labelled(source, labels=None, classes=2, order=None):
    """Each image's brightness, and its label."""
    data = read_data(source, SHAPE, classes, None, None, folder_order=order)
    found = labels_of(data, labels, classes)
    return dict(zip(data.inputs.stored[:, 0].tolist(), found.tolist(), strict=True))


def test_every_file_in_a_folder_is_read_refused_or_named():
    save("d/0/a.jfif", 10)
    save("d/0/b", 20, format="PNG")
    save("d/1/c.png", 30)
    save("d/1/more/d.png", 40)
    save("d/1/.old.png", 50)
    Path("d/notes.txt").write_text("four images")
    assert labelled("d") == {10: 0, 20: 0, 30: 1, 40: 1}
    assert read_data("d", SHAPE, 2, None, None).reading().left_out == [
        "d/1/.old.png",
        "d/notes.txt",
    ]
    for name, data in (("e.heic", b"\0\0\0\x18ftypheic\x01\x02"), ("e.png", b"<html>")):
        Path("d/1", name).write_bytes(data)
        with pytest.raises(InputError, match=name):
            labelled("d")
        Path("d/1", name).unlink()
    Path("d/1/again").symlink_to("..")
    with pytest.raises(InputError, match="link to a folder"):
        labelled("d")


def test_folders_named_by_numbers():
    for number in range(12):
        save(f"plain/{number}/a.png", number)
        save(f"padded/{number:02}/a.png", number)
    with pytest.raises(InputError, match="--folder-order"):
        labelled("plain", classes=12)
    same = {number: number for number in range(12)}
    assert labelled("plain", None, 12, "numeric") == labelled("padded", None, 12) == same
    places = {int(name): place for place, name in enumerate(sorted(map(str, range(12))))}
    assert labelled("plain", None, 12, "alphabetical") == places
    for name in ("test/a", "test/b", "train/a", "train/b"):
        save(f"splits/{name}/0.png")
    with pytest.raises(InputError, match="may be a class, or hold the classes"):
        labelled("splits")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("night/0.png,0\nday/0.png,1\n5.png,1", ""),
        ("C:\\data\\night\\0.png;0\r\nC:\\data\\day\\0.png;1\r\nday\\5.png;1", ""),
        ("label,split,file\n1,test,day/5.png\n0,test,night/0.png\n1,test,day/0.png", ""),
        ("name,label\nnight/0,0\nday/5,1\nday/0,1", ""),
        ("0.png,1\n5.png,1", "may mean night/0.png or another"),
        ("day/0.png,1\nnight/0.png,0\n5.png,1\n5.png,0", "5.png has several labels"),
        ("day/0.png,1\nnight/0.png,0\n6.png,1", "no label for day/5.png"),
    ],
)
def test_labels_by_the_names_of_files(text, cause):
    files = [save("day/0.png", 200), save("day/5.png", 210), save("night/0.png", 30)]
    Path("l.csv").write_text(text)
    if not cause:
        assert labelled(files, "l.csv") == {200: 1, 210: 1, 30: 0}
        return
    with pytest.raises(InputError, match=cause):
        labelled(files, "l.csv")
