"""Certified accuracy against a MILP, and data as people keep it."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

from incbab import InputError, Result, Session, certify, explain, linear_query, radius, robustness
from incbab.base.stats import Stats
from incbab.cli.main import main
from incbab.inputs.datasets import labels_of, read_data
from incbab.network.export import dense_model
from oracle import as_network, least_excess, preactivations, random_layers

RADII = [0.02, 0.012, 1 / 255, 0.04]
RANDOM = np.random.default_rng(0)
LAYERS = random_layers(RANDOM, [64, 8, 6, 3])
LAYERS[0] = LAYERS[0][0], LAYERS[0][1] - LAYERS[0][0].sum(1) / 2
PIXELS = RANDOM.integers(0, 256, (12, 8, 8), np.uint8)
X = PIXELS.reshape(12, 64) / np.float32(255)
LAYERS[2] = LAYERS[2][0], LAYERS[2][1] - preactivations(LAYERS, X)[-1].mean(0).astype("f4")
LABELS = (preactivations(LAYERS, X)[-1].argmax(1) + (np.arange(12) == 5)) % 3


def true_verdict(x, label, epsilon):
    box, unit = ((x - epsilon).clip(0), (x + epsilon).clip(max=1)), np.eye(3)
    margins = (
        least_excess(LAYERS, *box, unit[label] - unit[r], np.zeros(1)) for r in {0, 1, 2} - {label}
    )
    return "unsat" if all(margin > 0 for margin in margins) else "sat"


@pytest.fixture(scope="module")
def expected():
    verdicts = [[true_verdict(x, y, e) for e in RADII] for x, y in zip(X, LABELS, strict=True)]
    assert len(set(map(tuple, verdicts))) > 2
    return verdicts


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("n.onnx").write_bytes(dense_model(LAYERS))
    np.savez("d.npz", x=PIXELS, y=LABELS)


@pytest.mark.parametrize("options", [{}, {"attack": False}, {"reuse": "off"}, {"widest": 0}])
def test_verdicts_match_a_milp(expected, options, monkeypatch):
    monkeypatch.setattr(
        "incbab.engines.screening._WIDEST", (options := dict(options)).pop("widest", 32)
    )
    found = certify(
        session := Session(as_network(LAYERS), **options), PIXELS, LABELS, epsilon=RADII
    )
    assert found.verdicts == expected and found.clean == 11 / 12
    assert found.certified == found.attacked == (np.array(expected) == "unsat").mean(0).tolist()
    for x, one in zip(X, found.inputs, strict=True):
        if refuted := [
            e for e, verdict in zip(RADII, one.verdicts, strict=True) if verdict == "sat"
        ]:
            assert np.abs(one.witness - x).max() <= min(refuted) + 1e-7
            assert session.predict(one.witness).argmax() != one.label
    queries = sum(one.stats.queries for one in found.inputs)
    one_by_one = 11 * len(RADII)  # the misclassified input needs none
    if "reuse" in options:
        assert queries == one_by_one
    else:
        assert queries < one_by_one


@pytest.mark.parametrize("seed", range(6))
def test_screening_never_proves_what_has_a_planted_witness(seed, monkeypatch):
    monkeypatch.setattr("incbab.attack.witnesses.confirm", lambda *_: None)
    random = np.random.default_rng(seed)
    layers, queries = random_layers(random, [5, 6, 6, 1]), []
    for _ in range(5):
        centre = random.normal(size=5) * 10.0 ** random.integers(-1, 2)
        ends = centre - random.random(5), centre + random.random(5)
        limit = least_excess(layers, *ends, [[1]], np.zeros(1))
        queries += [linear_query(*ends, ([1], [limit + gap])) for gap in (1e-5, -0.02)]
    verdicts = [result.verdict for result in Session(as_network(layers)).screen(queries)]
    assert set(verdicts[::2]) == {"unknown"} and verdicts[1::2].count("unsat") >= 2


def rows_of(folder):
    lines = Path(folder, "results.jsonl").read_text().splitlines()
    return sorted(map(json.loads, lines), key=lambda row: row["index"])


def test_the_command_resumes_caches_proves_and_reports(here, expected, capsys):
    words = ["certify", "n.onnx", "d.npz", "--epsilon", "0.02,0.012,1/255,0.04", "--cache", "cache"]
    assert main([*words, "--out", "run", "--check"]) == 0
    assert "12 inputs, clean accuracy 91.67%" in capsys.readouterr().out
    rows = rows_of("run")
    assert [row["verdicts"] for row in rows] == expected and [r["label"] for r in rows] == list(
        LABELS
    )
    assert all((row["checked"] == "valid") == ("unsat" in row["verdicts"]) for row in rows)
    table = Path("run/results.jsonl")
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:7]) + '{"ind')
    assert main([*words, "--out", "run", "--check", "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert [row["verdicts"] for row in rows_of("run")] == expected
    assert shown["certified"] == (np.array(expected) == "unsat").mean(0).tolist()
    assert main([*words, "--out", "again", "--workers", "2"]) == 0
    assert [row["verdicts"] for row in rows_of("again")] == expected
    assert not any(row["stats"]["domains"] for row in rows_of("again"))
    assert main([*words, "--out", "again", "--norm", "2"]) == 2
    assert main(["report", "run", "again"]) == 0
    page = Path("run/report.html").read_text()
    assert (
        'id="accuracy"' in page and "Certified accuracy" in page and "No proof here contra" in page
    )


def save_images(pattern, order=range(12)):
    for index in order:
        (
            path := Path(
                pattern.format(index=index, label=LABELS[index], name="abc"[LABELS[index]])
            )
        ).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(PIXELS[index]).save(path)


def table(text="{}", delimiter=",", label_last=False):
    rows = np.roll(np.c_[LABELS, PIXELS.reshape(12, 64)], -label_last, 1)
    return text.format("\n".join(delimiter.join(map(str, row)) for row in rows))


def assert_read(source, labels=None, ordered=True, scale=None):
    data = read_data(source, (1, 64), 3, None, None, scale=scale)
    found = np.c_[labels_of(data, labels, 3), [data.inputs(i) for i in range(12)]].tolist()
    wanted = np.c_[LABELS, X].tolist()
    assert np.allclose(*((found, wanted) if ordered else (sorted(found), sorted(wanted))))


def test_arrays_and_torch_data_sets_are_read(here):
    assert_read("d.npz")
    np.savez("k.npz", x_train=PIXELS[:2], x_test=PIXELS, y_test=np.eye(3)[LABELS])
    assert_read("k.npz")
    (
        np.save("x.npy", X.reshape(12, 8, 8)),
        np.save("y.npy", LABELS[:, None]),
        np.savetxt("y.txt", LABELS),
    )
    assert_read("x.npy", "y.npy"), assert_read("x.npy", "y.txt")
    data = TensorDataset(torch.tensor(X).view(12, 1, 8, 8), torch.tensor(LABELS))
    assert_read(data), assert_read(DataLoader(data, 5)), assert_read(DataLoader(data, 1))
    assert_read([Image.fromarray(one) for one in PIXELS], LABELS)


def test_images_and_their_folders_are_read(here):
    save_images("flat/{index}.png"), save_images("named/{name}/{index}.png")
    save_images("numbered/{label}/{index}.PNG")
    Path("flat/.DS_Store").touch(), Path("flat/notes.md").touch()
    Path("l.csv").write_text(
        "file,label\n" + "".join(f"{i}.png,{LABELS[i]}\n" for i in range(12)[::-1])
    )
    assert_read("flat", LABELS), assert_read("flat", "l.csv")
    assert_read([f"flat/{index}.png" for index in range(12)], LABELS)
    assert_read("named", ordered=False), assert_read("numbered", ordered=False)
    Path("named/d").mkdir()
    with pytest.raises(InputError, match="one of 4 for 3 classes"):
        assert_read("named")
    found = radius(session := Session("n.onnx"), "flat", precision=0.05)
    assert [one.label for one in found] == [session.predict(x).argmax() for x in X]
    assert (
        len(explain(session, TensorDataset(torch.tensor(X[:2]).view(2, 8, 8)), epsilon="1/255"))
        == 2
    )


NAMES = ",".join(f"p{i}" for i in range(64))


@pytest.mark.parametrize(
    "text",
    [
        table(),
        table(f"label,{NAMES}\r\n{{}}\r\n\r\n"),
        table(f"{NAMES},Label\n{{}}", label_last=True),
        table("\ufeffsep=;\nTest images\n{}\n;;;", ";"),
        table(delimiter=",0\t"),
        table(delimiter=" "),
        table(",".join(map(str, range(65))) + "\n{}"),
    ],
    ids=range(7),
)
def test_tables_are_read(here, text):
    Path("d.csv").write_text(text)
    assert_read("d.csv", scale=255)


@pytest.mark.parametrize(
    ("arrays", "flags", "cause"),
    [
        (
            {"x": PIXELS, "y": LABELS + 1},
            "",
            "has the label 3, but the network's classes are 0 to 2",
        ),
        ({"x": PIXELS, "y": LABELS[:5]}, "", "5 labels for 12 inputs"),
        ({"x": PIXELS, "y": LABELS.astype(str)}, "", "labels must be the classes' numbers"),
        ({"x": PIXELS.astype(float), "y": LABELS}, "", "look like pixels of 0 to 255"),
        ({"x": PIXELS.astype(float), "y": LABELS}, "--clip 0 1", "give --scale 255"),
        ({"x": PIXELS[:, :7], "y": LABELS}, "", "but the network takes (1, 64)"),
        ({"x": PIXELS, "y": LABELS}, "--mean 120 --std 60", "divide mean and std too"),
        ({"x": PIXELS, "y": LABELS}, "--mean 0.1,0.2,0.3", "mean has the shape (3,)"),
    ],
)
def test_bad_data_is_named(here, capsys, arrays, flags, cause):
    np.savez("bad.npz", **arrays)
    assert main(f"certify n.onnx bad.npz --epsilon 0.1 {flags}".split()) == 2
    assert cause in (message := capsys.readouterr().err) and "bad.npz" in message


def test_bad_tables_are_named(here):
    for text, cause in (
        (table("{}\n1,2"), "line 13: a value is missing"),
        (table().replace(",", ",x", 1), "line 1: 'x"),
        (table("{}\n#DIV/0!" + ",0" * 64), "line 13: '#DIV/0!'"),
        (
            "\n".join(f"{i}" + ",0.5" * 63 + "," for i in range(3)),
            "a row has 63 values and a label",
        ),
        (table("{}", ",0,"), "a row has 129 values"),
    ):
        Path("d.csv").write_text(text)
        with pytest.raises(InputError, match=cause):
            assert_read("d.csv", scale=255)


def test_an_accuracy_near_chance_gets_a_warning():
    with pytest.warns(UserWarning, match="near chance.*normalisation"):
        certify(Session(as_network(LAYERS)), PIXELS, (LABELS + 1) % 3, epsilon=0)


def test_nothing_is_an_accuracy_without_labels(here, capsys):
    np.save("x.npy", PIXELS)
    words = ["certify", "n.onnx", "x.npy", "--epsilon", "0"]
    assert main([*words, "--out", "run"]) == 0
    out = capsys.readouterr().out
    assert "12 inputs without labels" in out and "accuracy" not in out
    assert json.loads(Path("run/run.json").read_text())["settings"]["labels"] is None
    assert main([*words, "--out", "run", "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert shown["clean"] is None and shown["certified"] == [1] and shown["read"]["labels"] is None
    assert certify(Session("n.onnx"), PIXELS, epsilon=0).clean is None


def test_a_failed_input_is_not_a_misclassified_one(here, capsys):
    Path("steep.onnx").write_bytes(dense_model([(1e30 * np.eye(2), np.zeros(2))]))
    x = np.float32([[1, 0], [1e10, 0], [0, 1], [2, 1], [1, 3]])
    np.savez("d.npz", x=x, y=[0, 0, 1, 0, 0])
    words = ["certify", "steep.onnx", "d.npz", "--epsilon", "0.01"]
    main(words)
    assert "75.00% of the 4 that could be run; 1 failed" in capsys.readouterr().out
    main([*words, "--json"])
    shown = json.loads(capsys.readouterr().out)
    assert (shown["clean"], shown["certified"], shown["attacked"]) == (0.75, [0.6], [0.8])
    with pytest.raises(InputError, match=r"input 1: .*not finite"):
        certify(Session("steep.onnx"), "d.npz", epsilon=0.01)


def test_each_input_has_the_stats_of_its_own_results():
    class Counting(Session):
        """An input's first value says how many domains each question about it costs."""

        def screen(self, queries, **budgets):
            costs = [round(query.region.lower[0]) for query in queries]
            return [Result("unknown", None, None, Stats(domains=n), 0) for n in costs]

        def verify(self, query, **budgets):
            return Result("unsat", None, None, Stats(domains=100), 0)

    session = Counting(as_network([(np.eye(2), np.zeros(2))]))
    found = certify(session, [[3.0, 0], [5, 0], [7, 0]], [0, 1, 0], epsilon=[0.1, 0.2])
    assert [one.stats.domains for one in found.inputs] == [106, 0, 114]


@pytest.mark.parametrize("norm", ["inf", 2, 1])
def test_a_normalisation_outside_the_model_is_as_one_inside_it(norm):
    mean, std = np.float32([0.5, 0.4, 0.3, 0.6]), np.float32([0.2, 0.25, 0.5, 0.3])
    (weight, bias), outer = LAYERS[0], {"mean": mean, "std": std, "channels": "first"}
    bare = [(weight * std.repeat(16), bias + weight @ mean.repeat(16)), *LAYERS[1:]]
    inside, outside = Session(as_network(LAYERS)), Session(as_network(bare))
    a, b = radius(inside, PIXELS[0], norm=norm), radius(outside, PIXELS[0], norm=norm, **outer)
    assert a.complete and b.complete and max(a.lower, b.lower) <= min(a.upper, b.upper) + 1e-6
    assert np.linalg.norm((b.witness - X[0])[0], float(norm)) == pytest.approx(b.upper, 1e-4)
    assert b.witness.min() >= 0 and inside.predict(b.witness).argmax() != b.label
    radii = [0.98 * a.lower, 1.02 * a.upper]
    asked = (robustness(PIXELS[0], a.label, e, norm=norm, **outer) for e in radii)
    found = certify(outside, PIXELS[:1], [a.label], epsilon=radii, norm=norm, **outer)
    assert found.verdicts[0] == [outside.verify(q).verdict for q in asked] == ["unsat", "sat"]
    if norm == "inf":
        why = explain(outside, PIXELS[0], epsilon=2 * a.upper, **outer)
        assert why.fixed == explain(inside, PIXELS[0], epsilon=2 * a.upper).fixed
        assert all(inside.predict(w).argmax() != a.label for w in why.witnesses.values())


def test_the_example_runs(capsys):
    runpy.run_path(str(Path(__file__).parent.parent / "examples/certify_and_prune.py"))
    lines = capsys.readouterr().out.splitlines()
    assert "certified" in lines[1] and lines[-1].endswith("unsat")


def test_a_run_of_variants_warns_once_of_an_accuracy_near_chance(here):
    np.savez("d.npz", x=PIXELS, y=(LABELS + 1) % 3)
    Path("v.toml").write_text("[a]\nseed = 1\n[b]\nseed = 2\n")
    with pytest.warns(UserWarning, match="near chance") as caught:
        assert main(["certify", "n.onnx", "d.npz", "--epsilon", "0", "--variants", "v.toml"]) == 0
    assert sum("near chance" in str(one.message) for one in caught) == 1
