"""Tables of inputs, of labels and of instances give the clean result, or a refusal."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pytest

from incbab import InputError, Session, certify, radius
from incbab.cli.main import main
from incbab.inputs.datasets import labels_of, read_data
from incbab.inputs.naming import LabelColumn
from incbab.network.export import dense_model
from incbab.runs.instances import read_instances

X = [[1, 0.5, 0.25], [0, 1200, 2.5], [1, -3, 0.75], [0, 4, 8.5]]
Y = [2, 0, 1, 2]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(row, *above):
    """In `row`, a, b and c are the inputs, y is the label and n the row's number."""
    fields = ({"n": n, "y": Y[n]} | dict(zip("abc", x, strict=True)) for n, x in enumerate(X))
    return "\n".join([*above, *(row.format(**own) for own in fields), ""])


def read(text, choice=None, labels=None, encoding="utf-8"):
    Path("d.csv").write_bytes(text.encode(encoding))
    if labels is not None:
        Path("l.csv").write_text(labels)
    column = LabelColumn(choice, elsewhere=labels is not None)
    data = read_data("d.csv", (1, 3), 3, None, None, column=column)
    found = labels_of(data, labels and "l.csv", 3)
    return data.inputs.stored.tolist(), None if found is None else found.tolist()


FIRST, LAST, BARE = "{y},{a},{b},{c}", "{a},{b},{c},{y}", "{a},{b},{c}"
COMMAS = table("{y};{a};{b};{c}").replace(".", ",")


@pytest.mark.parametrize(
    ("text", "choice"),
    [
        (table(FIRST), None),
        (table(LAST), "last"),
        (table(LAST, "a,b,c,Kind"), "kind"),
        (table(LAST, "a,b,c,class"), None),
        (table(LAST, "# a,b,c,label"), None),
        (table("{a} {b}  {c}\t{y}", "Test set 2", "# a b c label"), None),
        (table("{a},{y},{b},{c}", "y,label,u,v"), None),
        (table("{a},{b},{c},{y}", "class,u,v,target"), None),
        (table("{n}," + LAST, ",a,b,c,label"), None),
        (table("{n}," + LAST, ",0,1,2,label"), None),
        (table("{n},{n}," + FIRST, ",Unnamed: 0,label,a,b,c"), None),
        (table("{n}," + FIRST), None),
        (table(FIRST, "0,1,2,3"), None),
        (table("7{n}," + FIRST + ',"a; b, c"', "sample_id,label,a,b,c,note"), None),
        (table("p{n}," + FIRST), None),
        (table(FIRST, "Flowers,,,", "", "label,a,b,c").replace("\n0,", "\n,,,\n0,"), None),
        (table(FIRST).replace(",1,", ",True,").replace(",0,", ",False,"), None),
        (table('"{y}","{a}","{b}","{c}"').replace(".", ","), None),
        (table('{y},{a},"{b:,}",{c}'), None),
        (COMMAS.replace("1200", "1.200"), None),
        (COMMAS.replace(";", "\t").replace("\n", "\r\r\n"), None),
    ],
)
def test_labelled_tables(text, choice):
    assert read(text, choice) == (X, Y)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings(encoding):
    assert read(table(LAST, "größe,b,c,label"), encoding=encoding) == (X, Y)


@pytest.mark.parametrize(
    ("text", "choice"),
    [
        (table(BARE), None),
        (table(BARE, "x,y,z"), None),
        (table("{n}," + BARE), "none"),
        (table("{n}," + BARE, ",a,b,c"), None),
        (table(BARE + ",s{y}", "a,b,c,species"), "none"),
    ],
)
def test_tables_without_labels(text, choice):
    assert read(text, choice) == (X, None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table(LAST), "column 1 or column 4; .*--label-column"),
        (table(LAST, "site,b,c,species"), "'site' or column 'species'; .*--label-column"),
        (table("{a},{y},{b},{c}", "site,kind,b,c"), "'site' or column 'kind'"),
        (table(LAST, "class,b,c,survived"), "--label-column"),
        (table("{y},{y},{b},{c}", "label,target,b,c"), "may each be the labels"),
        (table("{n},{b},{c},{y}"), "--label-column"),
        (table("{n},{b},{c}"), "index in column 1"),
        (table("{n},{b},{c},{y}", ",b,c,label"), "a row has 2 values, beside"),
        (table("{b},male,{c},{y}"), "column 2 holds no numbers"),
        (table("{b},,{c},{y}"), "column 2 holds no numbers"),
        (table(BARE + ",s{y}", "a,b,c,label"), "labels must be the classes' numbers"),
        (table(FIRST, "0,NA,NA,NA"), "line 1: 'NA'"),
        (table(FIRST, "label,a,b,c", "?,?,?,?"), "line 2: '\\?'"),
        (table(FIRST, "#N/A,1,2,3"), "line 1: '#N/A'"),
        (table(FIRST, "1,2,3"), "line 1: a value is missing"),
        (table(FIRST, "label,a,b,c", "1,2,3,4,5"), "line 2 has 5 values"),
        (table(FIRST + ",", "label,a,b,c,note", '0,1,2,3,"open'), "line 2: a quote is never"),
        (table(BARE).replace("\n", "\n,,\n", 1), "line 2: all values are missing"),
        (table(FIRST).replace("1200", "1_200"), "line 2: '1_200'"),
        (COMMAS.replace("1200", "12.5"), "line 2: '12.5' does not go with"),
        ("2;1;1.200;3\n0;7;2.500;6\n1;0;3;8\n1;0;3;9\n1;0;3;7\n", "decimals or thousands"),
        ("0,1,2,3\n1,5,6,7\n", "line 1 may be a row"),
        ("0," * 5000, "5000 values"),
    ],
)
def test_doubtful_tables(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("labels", "choice"),
    [
        (table('"{y}"', "Labels of run 5", '"label"'), None),
        (table("{n},{y}", ",label"), None),
        (table("{n},{y}", ",0"), None),
        (table("{n},{y}"), None),
        (table("{y},{a}", "truth,fold"), "truth"),
        (table("{a},{y}"), "last"),
        ("2 0 1 2", None),
        ("0,0,1\n1,0,0\n0,1,0\n0,0,1", None),
        ("id,label\np3,2\np1,0\np0,2\np2,1\np9,0", None),
    ],
)
def test_files_of_labels(labels, choice):
    assert read(table("p{n}," + BARE, "id,a,b,c"), choice, labels) == (X, Y)


@pytest.mark.parametrize(
    ("text", "labels", "cause"),
    [
        (table(BARE), "2\n\n1\n2", "line 2: a label is missing"),
        (table(BARE).replace("\n", "\n\n", 1), "2\n0\n\n1\n2", "labels may shift"),
        (table(BARE), table("{a},{y}"), "--label-column"),
        (table(BARE), ",label\n2,1\n0,2\n1,0\n3,2", "not in their order"),
        (table("p{n}," + BARE, "id,a,b,c"), "id,label\np0,2\np1,0\np2,1\np4,2", "for 'p3'"),
    ],
)
def test_doubtful_labels(text, labels, cause):
    with pytest.raises(InputError, match=cause):
        read(text, None, labels)


def test_the_label_column_in_the_commands_and_in_python(capsys):
    Path("n.onnx").write_bytes(dense_model([(np.eye(3), np.zeros(3))]))
    Path("d.data").write_text("1,0,5,2\n0,7,1,1\n2,1,1,0\n")
    assert main(["certify", "n.onnx", "d.data", "--epsilon", "0.1", "--label-column", "last"]) == 0
    out = capsys.readouterr().out
    assert "clean accuracy 100.00%" in out and "labelled by column 4" in out
    session = Session("n.onnx")
    assert certify(session, "d.data", epsilon=0.1, label_column="last").clean == 1
    found = radius(session, "d.data", label_column="last")
    assert [one.label for one in found] == [2, 1, 0] and found[0].read.left_out == ["column 4"]
    with pytest.raises(InputError, match="--label-column kind is not found"):
        radius(session, "d.data", label_column="kind")


def test_no_array_of_labels_is_passed_over():
    def labels(choice=None, **arrays):
        np.savez("d.npz", x=X, **arrays)
        data = read_data("d.npz", (1, 3), 3, None, None, column=LabelColumn(choice))
        return labels_of(data, None, 3)

    assert labels(y_true=Y, y_pred=[0] * 4).tolist() == labels("gt", gt=Y).tolist() == Y
    assert labels("none", gt=Y) is None and labels(mean=0.5) is None
    for arrays in ({"gt": Y}, {"y": Y, "labels": Y[::-1]}):
        with pytest.raises(InputError, match="--label-column NAME"):
            labels(**arrays)


def test_archives_and_arrays_that_expand_are_refused_from_their_headers():
    with zipfile.ZipFile("table.zip", "w") as archive:
        archive.writestr("d.csv", table(FIRST))

    def header(file, shape):  # with no data after it, so that reading any would fail otherwise
        fields = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, fields)

    with zipfile.ZipFile("wide.npz", "w") as archive, archive.open("x.npy", "w") as file:
        header(file, (1 << 16, 1 << 12))
    with gzip.open("long.npy.gz", "wb") as file:
        header(file, (1 << 30, 3))
    Path("long.csv.gz").write_bytes(gzip.compress(b"0,0,0\n" * (1 << 22) + b"\n", 1))
    for name, cause in (
        ("table.zip", "zip archive"),
        ("wide.npz", "shape is .65536, 4096."),
        ("long.npy.gz", "larger than the limit"),
        ("long.csv.gz", "limit of 4,194,304 lines"),
    ):
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            read_data(name, (1, 3), 3, None, None)


@pytest.mark.parametrize(
    "text",
    [
        "a.onnx;p.vnnlib;1.200\nb.onnx;p.vnnlib;10,5",
        "a.onnx p.vnnlib 1200\n#c.onnx p.vnnlib 5\nb.onnx   p.vnnlib\t10.5",
        "vnnlib,onnx,notes,Timeout (s)\np.vnnlib,a.onnx,easy,1200\n,,,\np.vnnlib,b.onnx,,10.5",
        ",onnx,vnnlib,seed,timeout\n0,a.onnx,p.vnnlib,3,1200\n1,b.onnx,p.vnnlib,4,10.5",
        'Our list\nnetwork,property,time limit\na.onnx,p.vnnlib,"1,200"\nb.onnx,p.vnnlib,10.5',
    ],
)
def test_lists_of_instances(text):
    Path("list.csv").write_text(text)
    found = [(one.onnx, one.vnnlib, one.timeout) for one in read_instances("list.csv")]
    assert found == [("a.onnx", "p.vnnlib", 1200), ("b.onnx", "p.vnnlib", 10.5)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a.onnx;p.vnnlib;1.200", "decimals or thousands"),
        ("onnx,vnnlib,minutes\na.onnx,p.vnnlib,5", "may be the time limit"),
        ("5,a.onnx,p.vnnlib", "needs a header"),
        ("a.onnx\nb.onnx,p.vnnlib,5", "line 1: expected"),
    ],
)
def test_doubtful_lists(text, cause):
    Path("list.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_instances("list.csv")
