"""Models, lists and images as people have them."""

import gzip
import io
import os
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from PIL import Image
from torch import nn

from incbab import InputError, Session, linear_query, output_bounds, robustness
from incbab.base import files
from incbab.cli.main import main
from incbab.inputs.datasets import read_data
from incbab.inputs.reader import parse_indices
from incbab.network.export import dense_model
from incbab.network.load import load_network
from incbab.properties.vnnlib.reader import parse_query
from incbab.runs.instances import read_instances
from oracle import as_network, least_excess, preactivations, random_layers

LAYERS = random_layers(np.random.default_rng(0), [3, 8, 8, 2])


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(
            nn.Conv2d(1, 3, 3, padding=1), nn.BatchNorm2d(3), nn.ReLU(), nn.MaxPool2d(2)
        )
        self.block = nn.Sequential(nn.Conv2d(3, 3, 3, padding=1), nn.LeakyReLU(), nn.Dropout())
        self.pool, self.head = nn.AdaptiveAvgPool2d(1), nn.Linear(3, 4)

    def forward(self, x):
        x = self.stem(x)
        return self.head(self.pool(torch.relu(x + self.block(x))).view(x.size(0), -1))


def modules():
    torch.manual_seed(0)
    dense = nn.Sequential(
        nn.Flatten(),
        nn.Linear(36, 40),
        nn.BatchNorm1d(40),
        nn.ReLU6(),
        nn.Linear(40, 4),
        nn.Softmax(1),
    )
    convolutional = nn.Sequential(
        nn.Conv2d(1, 2, 3), nn.Tanh(), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(8, 4)
    )
    return {"dense": dense, "convolutional": convolutional, "residual": Residual()}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("exporter", ["module", "trace", "dynamo"])
@pytest.mark.parametrize("name", ["dense", "convolutional", "residual"])
def test_pytorch_models(tmp_path, name, exporter):
    module, x = modules()[name], torch.rand(1, 1, 6, 6)
    if exporter == "module":
        session = Session(module, x.shape)
        assert module.training
    else:
        batch = (
            {"dynamic_axes": {"x": {0: "N"}}, "input_names": ["x"]} if exporter == "trace" else {}
        )
        torch.onnx.export(
            module.eval(), (x,), tmp_path / "m.onnx", dynamo=exporter == "dynamo", **batch
        )
        session = Session(tmp_path / "m.onnx")
    y = module.eval()(x)[0].detach().numpy()
    np.testing.assert_allclose(session.predict(x), y, atol=1e-5)
    assert session.verify(robustness(x, y.argmax(), 1e-4)).verdict == "unsat"
    assert session.verify(robustness(x, y.argmin(), 1e-4)).verdict == "sat"


def test_a_module_that_branches_on_its_input_is_refused():
    class Branching(nn.Module):
        def forward(self, x):
            return x + 1 if x.sum() > 5 else x - 1

    with pytest.raises(InputError, match="the module Branching"):
        Session(Branching(), (1, 2))


def test_external_weights_are_read_only_from_the_models_folder(tmp_path):
    (tmp_path / "model").mkdir()
    path, model = tmp_path / "model/m.onnx", onnx.load_from_string(dense_model(LAYERS, np.float64))
    onnx.save(model, path, save_as_external_data=True, location="w.bin", size_threshold=0)
    np.testing.assert_allclose(
        load_network(path).graph(np.ones((1, 3))), preactivations(LAYERS, np.ones((1, 3)))[-1]
    )
    (tmp_path / "model/w.bin").rename(tmp_path / "w.bin")
    with pytest.raises(InputError, match="missing"):
        load_network(path)
    (tmp_path / "model/w.bin").symlink_to(tmp_path / "w.bin")
    for location in ("w.bin", "../w.bin", str(tmp_path / "w.bin")):
        for tensor in model.graph.initializer:
            tensor.external_data[0].value = location
        path.write_bytes(model.SerializeToString())
        with pytest.raises(InputError, match="outside the model's folder"):
            load_network(path)


def test_nnet(tmp_path):
    rows = [[3, 3, 2, 8], [3, 8, 8, 2], [0], [-1] * 3, [1] * 3, [5] * 4, [2] * 4]
    rows += [row for weight, bias in LAYERS for row in [*weight.tolist(), *bias[:, None].tolist()]]
    text = "// a comment\n" + "".join(",".join(map(str, row)) + ",\n" for row in rows)
    (tmp_path / "n.NNET").write_text(text)
    np.testing.assert_allclose(
        Session(tmp_path / "n.NNET", nnet_units="normalised").predict(np.ones(3)),
        preactivations(LAYERS, np.ones(3))[-1],
        atol=1e-5,
    )
    (tmp_path / "n.NNET").write_text(text[: len(text) // 2])
    with pytest.raises(InputError, match=r"n.NNET: line \d+: expected|truncated"):
        Session(tmp_path / "n.NNET")


def test_a_gzip_bomb_is_refused(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(bytes(3 << 20)))
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        files.read_bytes(tmp_path / "bomb.gz", 1 << 20)


@pytest.mark.parametrize(
    ("assertion", "verdict"),
    [
        ("(> (+ X_0 X_1) 1.5) (< (- X_0 X_1) -0.6)", "unsat"),
        ("(> (+ X_0 X_1) 1.5) (< (- X_0 X_1) -0.4)", "sat"),
        ("(>= Y_0 (+ X_0 0.01 X_1))", "unsat"),
        ("(= Y_0 (* 2 X_0)) (>= X_0 0.5)", "sat"),
        ("(> Y_0 2)", "unknown"),  # an exact tie is within the margin kept for rounding
        ("(> Y_0 2.001)", "unsat"),
        ("(>= Y_0 2)", "sat"),
        ("(!= Y_0 (+ X_0 X_1)) (= X_0 0) (= X_1 1)", "unknown"),
    ],
)
def test_linear_properties(assertion, verdict):
    names = "".join(f"(declare-const {name} Real)" for name in ("X_0", "X_1", "Y_0"))
    query = parse_query(
        f"{names}(assert (and (>= X_0 0) (<= X_0 1) (>= X_1 0) (<= X_1 1) {assertion}))"
    )
    total = as_network([(np.ones((1, 2)), np.zeros(1)), (np.ones((1, 1)), np.zeros(1))])
    assert Session(total).verify(query, domains=20_000).verdict == verdict


def test_output_bounds_close_in_on_the_milp():
    lower, upper = -np.ones(3), np.ones(3)
    bounds = output_bounds(
        Session(as_network(LAYERS)), linear_query(lower, upper, ([1, 0], [-99])), timeout=None
    )
    for ends, sign in ((bounds.lower, 1), (bounds.upper, -1)):
        truth = [least_excess(LAYERS, lower, upper, sign * row, np.zeros(1)) for row in np.eye(2)]
        assert (sign * ends <= np.array(truth) + 1e-6).all() and (
            sign * ends > np.array(truth) - 2e-3
        ).all()


@pytest.fixture
def version_two(tmp_path, monkeypatch):
    (tmp_path / "m.onnx").write_bytes(dense_model([(np.ones((1, 2)), np.zeros(1))]))
    (tmp_path / "q.vnnlib").write_text(
        "(vnnlib-version <2.0>)(declare-network N (declare-input X float32 [1, 2]) "
        "(declare-output Y float32 [1,1]))"
        "(assert (and (>= X[0, 0] 0.0) (<= X[0,0] 1.0) (== X[0,1] 1.0)))(assert (>= Y[0,0] 2.0))"
    )
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_standards_command_line(version_two, capsys):
    assert main(["verify", "q.vnnlib", "--network", "N=m.onnx"]) == 0
    assert capsys.readouterr().out == "sat\nX float32 [1,2]\n1.0\n1.0\nY float32 [1,1]\n2.0\n"
    assert (
        main(["verify", "q.vnnlib", "--network", "N=m.onnx", "--serialise-assignments", "out"]) == 0
    )
    assert onnx.numpy_helper.to_array(onnx.load_tensor("out/Y.pb")).tolist() == [[2]]
    assert main(["verify", "q.vnnlib", "--network", "N=m.onnx", "--timeout", "1e-9"]) == 0
    assert main(["supports", "--arithmetic-complexity-theories"]) == 0
    assert capsys.readouterr().out.split() == ["sat", "timed-out", "BND", "OUTC", "LIN", "POLY"]
    assert main(["bounds", "m.onnx", "q.vnnlib", "--timeout", "100"]) == 0
    low, high = map(float, capsys.readouterr().out.split("[")[1].split("]")[0].split(","))
    assert 0.999 < low <= 1 and 2 <= high < 2.001
    for networks in (["M=m.onnx"], ["N=m.onnx", "--network", "M=m.onnx"]):
        assert main(["verify", "q.vnnlib", "--network", *networks]) == 2
    Path("q.vnnlib").write_text(Path("q.vnnlib").read_text().replace("float32", "float64"))
    assert main(["verify", "m.onnx", "q.vnnlib"]) == 2
    assert "declared float64" in capsys.readouterr().err


def test_an_unbounded_region_can_only_be_refuted(version_two, capsys):
    text = Path("q.vnnlib").read_text().replace("(<= X[0,0] 1.0)", "")
    for threshold, status in (("5.0", 0), ("500.0", 2)):
        Path("q.vnnlib").write_text(text.replace("Y[0,0] 2.0", f"Y[0,0] {threshold}"))
        assert main(["verify", "m.onnx", "q.vnnlib"]) == status
    assert main(["bounds", "m.onnx", "q.vnnlib"]) == 2
    out, err = capsys.readouterr()
    assert "unsat" not in out and err.count("X_0 is unbounded") == 2


def test_the_competitions_scripts(version_two):
    scripts = Path(__file__).parent.parent / "vnncomp"
    options = {"env": os.environ | {"INCBAB_PYTHON": sys.executable}, "check": True}
    subprocess.run([scripts / "prepare_instance.sh", "v1", "any", "m.onnx", "q.vnnlib"], **options)
    for model, first_line in (("m.onnx", "sat"), ("none.onnx", "error")):
        subprocess.run(
            [scripts / "run_instance.sh", "v1", "any", model, "q.vnnlib", "out.txt", "60"],
            **options,
        )
        assert Path("out.txt").read_text().splitlines()[0] == first_line


@pytest.mark.parametrize(
    ("text", "encoding", "timeout"),
    [
        ("nets/é.onnx,p.VNNLIB,30\r\n\r\n", "utf-8-sig", 30),
        ("My run\nonnx;vnnlib;timeout\n nets\\é.onnx ; p.VNNLIB ; 1,5 ;\n;;\n", "utf-16", 1.5),
        ('"nets/é.onnx"\t"p.VNNLIB"', "utf-16-le", None),
    ],
)
def test_instance_lists(tmp_path, text, encoding, timeout):
    (tmp_path / "list.csv").write_bytes(text.encode(encoding))
    (instance,) = read_instances(tmp_path / "list.csv")
    assert instance[2:] == (tmp_path / "nets/é.onnx", tmp_path / "p.VNNLIB", timeout)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"a.onnx;p.vnnlib;1,200", "decimals or thousands"),
        (b"a.onnx,p.vnnlib,1,5", "line 1: expected"),
        (b"a.onnx,p.vnnlib,5\nb.onnx,p.vnnlib,soon", "line 2: the time limit"),
        (b"\xe9.onnx,p.vnnlib,5", "unknown encoding"),
        (b"hello", "no line names"),
    ],
)
def test_ambiguous_lists_are_refused(tmp_path, data, cause):
    (tmp_path / "list.csv").write_bytes(data)
    with pytest.raises(InputError, match=f"list.csv: .*{cause}"):
        read_instances(tmp_path / "list.csv")


def deep_png(pixels):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = struct.pack(">IIBBBBB", pixels.shape[1], len(pixels), 16, 2, 0, 0, 0)
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", header)
        + chunk(b"IDAT", zlib.compress(rows))
        + chunk(b"IEND", b"")
    )


def test_images_and_arrays_go_into_the_networks_layout(tmp_path):
    deep = np.random.default_rng(0).integers(0, 65536, (5, 6, 3)).astype(np.uint16)
    colour, path = (deep >> 8).astype(np.uint8), tmp_path / "input"

    def read(source, shape, layout=None):
        if isinstance(source, Image.Image):
            source.save(buffer := io.BytesIO(), "PNG")
            source = buffer.getvalue()
        elif isinstance(source, np.ndarray):
            np.save(buffer := io.BytesIO(), source)
            source = buffer.getvalue()
        path.write_bytes(source)
        return read_data(path, shape, 2, None, layout).inputs(0)

    rgb, first = Image.fromarray(colour), colour.transpose(2, 0, 1)
    for source in (rgb, rgb.convert("RGBA"), colour, np.stack([first, first])):
        np.testing.assert_allclose(read(source, (1, 3, 5, 6)), first.ravel() / 255, atol=1e-7)
        np.testing.assert_allclose(read(source, (1, 5, 6, 3)), colour.ravel() / 255, atol=1e-7)
    np.testing.assert_allclose(read(rgb, (1, 90), "first"), first.ravel() / 255, atol=1e-7)
    np.testing.assert_allclose(read(deep_png(deep), (1, 5, 6, 3)), deep.ravel() / 65535, atol=1e-7)
    np.testing.assert_allclose(
        read(Image.fromarray(deep[..., 0]), (1, 30, 1)), deep[..., 0].ravel() / 65535, atol=1e-7
    )
    grey = rgb.convert("L")
    assert read(grey, (1, 3, 5, 6)).tolist() == 3 * read(grey.convert("RGB"), (1, 1, 5, 6)).tolist()
    for source, shape, cause in [
        (rgb, (1, 90), "first or last"),
        (rgb.resize((3, 3)), (1, 3, 3, 3), "first or last"),
        (rgb, (1, 3, 6, 5), "6 wide"),
        (rgb, (1, 30), "in colour"),
        (Image.new("RGBA", (6, 5)), (1, 3, 5, 6), "transparent"),
        (colour.astype(int), (1, 90), "scale is unknown"),
        (np.array([None]), (1, 1), "cannot be read"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(source, shape)


def test_indices():
    assert parse_indices("5, 0:2,1,8:", 10) == [5, 0, 1, 8, 9]
    for text in ("-1", "3:3", "a", "1,"):
        with pytest.raises(InputError, match="--index"):
            parse_indices(text, 10)
