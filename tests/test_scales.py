"""One rule gives the scale and the range of inputs; what has two readings is refused."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from incbab import InputError, Session, certify, radius, robustness
from incbab.cli.main import main
from incbab.inputs.datasets import read_data
from incbab.network.export import dense_model
from incbab.network.modules import network_from_module
from incbab.network.pixel_range import takes_raw_pixels
from oracle import as_network

RANDOM = np.random.default_rng(0)
GREY = RANDOM.integers(0, 256, (4, 8, 8), np.uint8)
FLAT = GREY.reshape(4, 64)
COLOUR = RANDOM.integers(0, 256, (4, 8, 6, 3), np.uint8)
NORMAL = ((COLOUR / 255 - [0.49, 0.48, 0.45]) / [0.247, 0.243, 0.262]).astype("f4")
IMAGE, ROW, UNIT = (1, 1, 8, 8), (1, 64), (0, 1)


def read(x, shape, clip=None, channels=None, scale=None):
    return read_data(x, shape, 2, clip, channels, scale=scale).inputs


@pytest.mark.parametrize(
    ("x", "shape", "told", "divisor", "clip"),
    [
        (GREY, IMAGE, {}, 255, UNIT),
        (GREY, ROW, {}, 255, UNIT),
        (FLAT, IMAGE, {}, 255, UNIT),
        (GREY * np.uint16(257), IMAGE, {}, 65535, UNIT),
        (GREY / 255, ROW, {}, 1, UNIT),
        (RANDOM.random((2, 16)), (1, 1, 4, 4), {}, 1, UNIT),
        (RANDOM.random((9, 64)), ROW, {}, 1, None),
        (RANDOM.normal(size=(9, 384)), (1, 384), {}, 1, None),
        (RANDOM.normal(size=(9, 64)).round(1), ROW, {}, 1, None),
        (RANDOM.normal(size=(9, 50, 6)), (1, 50, 6), {}, 1, None),
        (RANDOM.integers(0, 2, (9, 64), np.uint8), ROW, {}, 1, None),
        (RANDOM.integers(0, 9000, (9, 64)), ROW, {}, 1, None),
        (np.array([41, 1, 0]), (1, 3), {}, 1, None),
        (np.uint8([41, 1, 0]), (1, 3), {"scale": 1}, 1, None),
        (np.uint8([41, 1, 0]), (1, 3), {"clip": (0, 120)}, 1, (0, 120)),
        (GREY, IMAGE, {"clip": (0, 255)}, 1, (0, 255)),
        (GREY, IMAGE, {"scale": 1}, 1, (0, 255)),
        (FLAT, ROW, {"clip": UNIT}, 255, UNIT),
        (FLAT.astype(float), ROW, {"scale": 255}, 255, UNIT),
        (GREY // 16, IMAGE, {"scale": 16}, 16, UNIT),
        (GREY / 64 - 2, IMAGE, {"scale": 1}, 1, None),
    ],
)
def test_inputs_with_one_reading(x, shape, told, divisor, clip):
    inputs = read(x, shape, **told)
    assert inputs.clip == clip
    np.testing.assert_allclose(inputs(0), x.ravel()[: np.prod(shape)] / divisor, 1e-7)


@pytest.mark.parametrize(
    ("x", "shape", "clip", "flag"),
    [
        (np.uint8([41, 1, 0]), (1, 3), None, "--scale 1"),
        (np.uint16([[4100, 1], [0, 2]]), (1, 2, 2), None, "--scale 1"),
        (FLAT, ROW, None, "--scale 255"),
        (FLAT.astype(int) // 4, ROW, None, "--scale 255"),
        (GREY.astype("f4"), IMAGE, None, "--scale 255"),
        (255 * RANDOM.random((2, 4, 4)), (1, 1, 4, 4), None, "--scale 255"),
        (GREY // 16, IMAGE, None, "--scale"),
        (GREY.astype(np.uint16), IMAGE, None, "--scale"),
        (GREY, IMAGE, (-1, 1), "--scale"),
        (FLAT / np.float32(255), ROW, None, "--clip 0 1"),
        ((FLAT / 255).round(4), ROW, None, "--clip 0 1"),
        (RANDOM.normal(size=(2, 8, 8)), IMAGE, None, "normalised already"),
        ((FLAT / np.float32(255) - 0.1307) / 0.3081, ROW, None, "normalised already"),
        (NORMAL.reshape(4, -1), (1, 144), None, "normalised already"),
        (NORMAL.transpose(0, 3, 1, 2).reshape(4, -1), (1, 144), None, "normalised already"),
        (COLOUR.reshape(4, -1), (1, 3, 8, 6), None, "--channels"),
        (COLOUR.reshape(4, -1) / 255, (1, 8, 6, 3), UNIT, "--channels"),
        (COLOUR, (1, 144), None, "--channels"),
    ],
)
def test_inputs_with_two_readings_name_the_flag(x, shape, clip, flag):
    with pytest.raises(InputError, match=flag):
        read(x, shape, clip)


def test_channels_give_the_order_of_flat_inputs(tmp_path, monkeypatch, capsys):
    first = COLOUR.transpose(0, 3, 1, 2)
    for shape, wanted in (((1, 3, 8, 6), first), ((1, 8, 6, 3), COLOUR)):
        for side, x in (("first", first), ("last", COLOUR)):
            found = read(x.reshape(4, -1), shape, channels=side).stored
            assert (found == wanted.reshape(4, -1)).all()
    monkeypatch.chdir(tmp_path)
    strongest = nn.Sequential(nn.AvgPool2d((8, 6)), nn.Flatten())
    Path("n.onnx").write_bytes(network_from_module(strongest, (1, 3, 8, 6)).model)
    x = np.uint8(COLOUR[:3] // 4 + 150 * np.eye(3)[:, None, None]).reshape(3, -1)
    np.savez("d.npz", x=x, y=[0, 1, 2])
    assert (
        main(["certify", "n.onnx", "d.npz", "--epsilon", "0.1", "--channels", "last", "--json"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["certified"] == [1]
    found = certify(Session("n.onnx"), "d.npz", epsilon=0.1, channels="last")
    assert found.certified == [1]


def brightness(middle):
    """Class 1 if the mean of 64 inputs is above `middle`."""
    return [(np.full((64, 2), [-1, 1]).T / 64, np.array([middle, -middle]))]


def test_no_witness_leaves_an_images_range():
    session = Session(as_network(brightness(-0.01)))
    dark = (GREY // 20) / np.float32(255)
    assert certify(session, dark, [1] * 4, epsilon=0.1).certified == [1]
    assert certify(session, dark, [1] * 4, epsilon=0.1, scale=1).attacked == [0]
    assert session.verify(robustness(dark[0], 1, 0.1)).verdict == "unsat"
    assert session.verify(robustness(np.zeros((8, 8)), 1, 0.1)).verdict == "sat"
    with pytest.raises(InputError, match="normalised already"):
        certify(session, (dark - 0.5) / 0.25, epsilon=0.1, mean=0.5, std=0.25)


class Preparing(nn.Module):
    def __init__(self, prepare):
        super().__init__()
        self.prepare = prepare
        self.layers = nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Flatten(), nn.Linear(96, 2))

    def forward(self, x):
        return self.layers(self.prepare(x.permute(0, 3, 1, 2)))


@pytest.mark.parametrize(
    ("prepare", "is_raw"),
    [
        (lambda x: x, False),
        (lambda x: (x - 0.45) / 0.25, False),
        (lambda x: x / 255, True),
        (lambda x: x * (1 / 127.5) - 1, True),
        (lambda x: x - torch.tensor([103.9, 116.8, 123.7]).view(3, 1, 1), True),
        (lambda x: x.clamp(0, 255) / 255, True),
    ],
)
def test_a_network_that_scales_pixels_itself(prepare, is_raw):
    torch.manual_seed(0)
    network = network_from_module(Preparing(prepare), (1, 8, 6, 3))
    assert takes_raw_pixels(network.graph) == is_raw


def test_raw_pixels_need_their_range_and_the_output_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    layers = [(weight / 255, bias) for weight, bias in brightness(0.5)]
    Path("n.onnx").write_bytes(dense_model(layers))
    Image.new("L", (8, 8), 130).save("x.png")
    assert main(["radius", "n.onnx", "x.png"]) == 2
    assert "--clip 0 255" in capsys.readouterr().err
    with pytest.raises(InputError, match="--clip 0 255"):
        radius(Session("n.onnx"), "x.png")
    with pytest.raises(InputError, match="--clip 0 255"):
        robustness("x.png", 1, 1).for_outputs(2, ROW, lambda: True)
    assert main(["radius", "n.onnx", "x.png", "--clip", "0", "255"]) == 0
    out = capsys.readouterr().out
    assert "label 1, radius from 2.49" in out and "read 1 input as stored, within 0 to 255" in out
    assert main(["radius", "n.onnx", "x.png", "--scale", "255", "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)["read"]
    assert (shown["scale"], shown["clip"]) == (255, [0, 1])
    found = radius(Session("n.onnx"), "x.png", scale=1)
    assert found.lower < 2.5 <= found.upper + 1e-4 and found.read.clip == [0, 255]
