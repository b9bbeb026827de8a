"""An input means the same however it is held, and a question that means nothing is refused."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from incbab import InputError, Session, certify, explain, output_bounds, radius, robustness, split
from incbab.cli.main import main
from incbab.network.modules import network_from_module

SHAPE = (1, 3, 6, 5)
PIXELS = np.random.default_rng(0).integers(0, 256, (6, 5, 3), np.uint8)
PLAIN = PIXELS.transpose(2, 0, 1).astype("f4") / 255


def cnn(outputs=3):
    torch.manual_seed(1)
    return nn.Sequential(nn.Conv2d(3, 2, 3), nn.ReLU(), nn.Flatten(), nn.Linear(24, outputs))


@pytest.fixture(scope="module")
def network():
    return network_from_module(cnn(), SHAPE)


def test_python_and_the_command_agree_however_an_image_is_held(network, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net.onnx").write_bytes(network.model)
    Image.fromarray(PIXELS).save("x.png")
    assert main(["radius", "net.onnx", "x.png", "--out", "run"]) == 0
    row = json.loads((tmp_path / "run/results.jsonl").read_text())
    tensor = torch.tensor(PLAIN, requires_grad=True)
    floats = [PLAIN, PLAIN[None], PLAIN.transpose(1, 2, 0), PLAIN.tolist(), tensor]
    whole = [PIXELS, PIXELS.transpose(2, 0, 1), Image.fromarray(PIXELS), "x.png"]
    for x, clip in [(x, (0, 1)) for x in floats] + [(x, None) for x in whole]:
        found = radius(Session(network), x, clip=clip)
        assert (found.label, found.lower, found.upper) == (row["label"], row["lower"], row["upper"])
        for epsilon, verdict in ((found.lower, "unsat"), (1.01 * found.upper, "sat")):
            query = robustness(x, found.label, epsilon, clip)
            assert Session(network).verify(query).verdict == verdict


@pytest.mark.parametrize("x", [None, {"x": 1}, "absent.png", [[1, 2], [3]], PLAIN[:2], 1j * PLAIN])
def test_what_is_no_input_is_refused(network, x):
    with pytest.raises(InputError):
        Session(network).verify(robustness(x, 0, 0.1))


def test_a_batch_is_refused(network):
    two = np.stack([PLAIN, PLAIN])
    for session in (Session(network), Session(cnn(), two.shape)):
        with pytest.raises(InputError, match="batch of 2"):
            session.verify(robustness(two, 0, 0.1))
        with pytest.raises(InputError, match="batch of 2"):
            radius(session, two)


def test_one_output_needs_a_threshold():
    module = nn.Linear(2, 1)
    module.load_state_dict({"weight": torch.tensor([[1.0, 0.5]]), "bias": torch.zeros(1)})
    session, x = Session(module, (1, 2)), [1.0, 0.0]
    for ask in (radius, explain, lambda session, x: session.verify(robustness(x, 0, 9))):
        with pytest.raises(InputError, match="threshold"):
            ask(session, x)
    for threshold, label, distance in ((0.25, 1, 0.5), (4, 0, 2)):
        found = radius(session, x, threshold=threshold)
        assert found.label == label and found.complete and found.lower <= distance <= found.upper
    assert explain(session, x, epsilon=1, threshold=0.25).fixed == [0]


def test_epsilon_and_clip_for_each_channel(network):
    epsilon, low, high = np.array([0, 0.1, 0.5]), np.array([0, -1, 0]), np.array([1, 1, 2])
    (box,) = Session(network).as_query(robustness(PIXELS, 0, epsilon, (low, high))).regions
    epsilon, low, high = (part[:, None, None] for part in (epsilon, low, high))
    expected = np.stack([PLAIN - epsilon, PLAIN + epsilon]).clip(low, high)
    np.testing.assert_array_equal(box.ends, expected.reshape(2, -1))


def test_bounds_and_split_take_a_robustness_question(network):
    session = Session(network)
    output = session.predict(PIXELS)
    query = robustness(PIXELS, output.argmax(), 1e-4)
    bounds = output_bounds(session, query)
    assert (bounds.lower < output).all() and (output < bounds.upper).all()
    assert split(session, query).verdict == "unsat"


def test_a_float64_cnn(network):
    double = radius(Session(cnn().double(), SHAPE), PIXELS)
    assert double.witness.dtype == np.float64
    assert double.lower == pytest.approx(radius(Session(network), PIXELS).lower, abs=0.001)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda session: robustness(PLAIN, 0.1, 0), "class's number, but is 0.1"),
        (lambda session: robustness(PLAIN, "1", 0), "the label"),
        (lambda session: robustness(PLAIN, [0, 1], 0), "the label must be one number"),
        (lambda session: robustness(PLAIN, 0, 0.1, clip=(1, 0)), "lies above"),
        (lambda session: radius("net.onnx", PLAIN), "must be a Session"),
        (lambda session: explain(cnn(), PLAIN), "must be a Session"),
        (lambda session: certify("net.onnx", PLAIN, epsilon=0), "must be a Session"),
        (lambda session: radius(session, PLAIN, precision="0.1"), "precision"),
        (lambda session: radius(session, PLAIN, threshold="high"), "threshold"),
        (lambda session: radius(session, PLAIN, scale=0), "scale"),
        (lambda session: explain(session, PLAIN, timeout="10"), "timeout"),
        (lambda session: certify(session, PLAIN, epsilon=0, label_column=0), "label_column"),
    ],
)
def test_a_mistaken_argument_is_named(network, mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake(Session(network))
