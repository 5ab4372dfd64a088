"""Labels as people keep them give 100%, or a message that names the cause and the flag."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
from click.testing import CliRunner
from conftest import SHARED, needs_shared
from nets import Net
from PIL import Image

import na_compiler as na
from na_compiler.commands import program

CLASSES = np.arange(24) % 3
ROWS = np.eye(4)[CLASSES] * 3 + np.random.default_rng(0).random((24, 4)).round(2)
WORDS = np.array(["setosa", "versicolor", "virginica"])


@pytest.fixture
def top1(cli):
    """Two models that are always right: one on four columns, one on twelve pixels."""
    for name, shape, classes in (("rows", (4,), 3), ("pixels", (1, 3, 4), 12)):
        net = Net(shape)
        weight = np.eye(np.prod(shape), classes)
        onnx.save(net.model(net.op("MatMul", net.op("Flatten", "x"), weight)), f"{name}.onnx")

    def score(*args):
        result = cli("eval", *args, "--json")
        warned = (line for line in result.stderr.splitlines(True) if not line.startswith("from "))
        return json.loads(result.stdout)["accuracy"]["ann"], "".join(warned)

    return score


def picture(path, label):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray((np.arange(12) == label).reshape(3, 4).astype(np.uint8) * 255).save(path)


def table(path, header, *columns):
    rows = [header] * bool(header) + [",".join(map(str, row)) for row in zip(*columns, strict=True)]
    Path(path).write_text("\n".join(rows))


def test_numbered_folders_that_fit_better_by_number_are_refused(top1, refuses):
    for i in range(12):
        picture(f"set/{i}/a.png", i)
    assert "100.0%" in refuses("eval", "pixels.onnx", "set", saying="--order")
    assert top1("pixels.onnx", "set", "--order", "text")[0] == 2 / 12
    Path("classes.txt").write_text("\n".join(map(str, range(12))))
    assert top1("pixels.onnx", "set", "--classes", "classes.txt") == (1, "")
    assert top1("pixels.onnx", "set", "--order", "number") == (1, "")
    shutil.rmtree("set/3")
    assert top1("pixels.onnx", "set") == (1, "")


NAMES = [f"n{i:02}" for i in range(12)]
CLASS_FILES = {
    "lines.txt": "\r\n".join(NAMES),
    "synsets.txt": "\n".join(f"{name} a thing, another" for name in NAMES),
    "numbered.txt": "\n".join(f"{name} {i}" for i, name in reversed(list(enumerate(NAMES)))),
    "config.json": json.dumps({"id2label": dict(enumerate(NAMES))}),
    "indices.json": json.dumps({name: i for i, name in enumerate(NAMES)}),
}


@pytest.mark.parametrize("name", CLASS_FILES)
def test_a_missing_class_is_said_and_a_file_of_classes_mends_it(name, top1, refuses, cli):
    for i in (0, 1, 2, *range(4, 12)):
        picture(f"set/{NAMES[i]}/a.png", i)
    assert "--classes" in refuses(
        "eval", "pixels.onnx", "set", saying="11 class folders, but the model has 12"
    )
    Path(name).write_text(CLASS_FILES[name])
    assert top1("pixels.onnx", "set", "--classes", name) == (1, "")
    assert "4 = n04" in cli("eval", "pixels.onnx", "set", "--classes", name).stdout


def test_folders_that_are_not_classes(top1, refuses):
    for path in ("root/train/a/0.png", "root/val/a/0.png", "lone/images/0.png"):
        picture(path, 0)
    refuses("eval", "pixels.onnx", "root", saying="splits train, val")
    refuses("eval", "pixels.onnx", "lone", saying="--labels")


LISTS = {
    "imagenet.txt": lambda i: f"{i}.png {i}",
    "kaggle.csv": lambda i: f"{i},{i}",
    "paths.tsv": lambda i: f"data\\flat\\{i}.png\t{i}",
}


@pytest.mark.parametrize("name", LISTS)
def test_a_file_of_labels_is_joined_by_name(name, top1, refuses):
    for i in range(12):
        picture(f"flat/{i}.png", i)
    header = ["image_id,label"] * name.endswith("csv")
    Path(name).write_text(
        "\n".join(header + [LISTS[name](i) for i in (5, *range(5), *range(6, 13))])
    )
    assert top1("pixels.onnx", "flat", "--labels", name) == (1, "")
    picture("flat/77.png", 0)
    refuses("eval", "pixels.onnx", "flat", "--labels", name, saying="77.png")


def test_labels_by_position_where_the_two_orders_differ(top1, refuses):
    for i in range(12):
        picture(f"flat/{i}.png", i)
    table("labels.txt", "", range(12))
    refuses("eval", "pixels.onnx", "flat", "--labels", "labels.txt", saying="--order")
    assert top1("pixels.onnx", "flat", "--labels", "labels.txt", "--order", "number") == (1, "")


def test_ids_join_rows_of_an_array_or_a_table(top1):
    order = np.random.default_rng(1).permutation(24)
    np.save("x.npy", ROWS)
    table("x.csv", "id,a,b,c,d", np.arange(24) + 892, *ROWS.T)
    for data, first in (("x.npy", 0), ("x.npy", 1), ("x.csv", 892)):
        table("labels.csv", "id,species", order + first, WORDS[CLASSES[order]])
        assert top1("rows.onnx", data, "--labels", "labels.csv") == (1, "")


def test_label_columns_offsets_and_column_order(top1, refuses):
    for header in ("a,b,c,d,label", "a,b,c,d,species", ""):
        table("words.csv", header, *ROWS.T, WORDS[CLASSES])
        assert top1("rows.onnx", "words.csv") == (1, "")
    for header, column in (("Outcome,a,b,c,d", "outcome"), ("", "0")):
        table("other.csv", header, CLASSES, *ROWS.T)
        refuses("eval", "rows.onnx", "other.csv", saying="--label-column")
        assert top1("rows.onnx", "other.csv", "--label-column", column) == (1, "")
    table("from1.csv", "a,b,c,d,label", *ROWS.T, CLASSES + 1)
    assert "column 'label'" in refuses("eval", "rows.onnx", "from1.csv", saying="--label-offset 1")
    refuses("eval", "rows.onnx", "from1.csv", "--limit", 2, saying="--label-offset 1")
    assert top1("rows.onnx", "from1.csv", "--label-offset", 1) == (1, "")
    table("turned.csv", "who,label,where,d,c,b,a", ["A B"] * 24, CLASSES, ["X"] * 24, *ROWS.T[::-1])
    refuses("eval", "rows.onnx", "turned.csv", saying="column 'who'")
    assert "--columns" in top1("rows.onnx", "turned.csv", "--columns", "d,c,b,a")[1]
    assert top1("rows.onnx", "turned.csv", "--columns", "a,b,c,d") == (1, "")


def test_a_limit_on_class_folders_warns_and_a_shuffle_draws_from_all(top1, cli):
    for i in range(36):
        picture(f"set/{NAMES[i // 3]}/{i}.png", i // 3)
    assert "--shuffle" in top1("pixels.onnx", "set", "--limit", 9)[1]
    assert top1("pixels.onnx", "set", "--limit", 9, "--shuffle", 0) == (1, "")
    cli("run", "pixels.onnx", "set", "--limit", 9, "--shuffle", 0, "-o", "out.npz")
    scores, names = np.load("out.npz").values()
    assert [NAMES[i] for i in scores.argmax(1)] == [name[:3] for name in names]
    assert len({name[:3] for name in names}) > 4


def test_predictions_as_a_table_that_is_safe_in_a_spreadsheet(top1, cli):
    picture("flat/=cmd().png", 7)
    Path("classes.txt").write_text("\n".join(f"@{name}" for name in NAMES))
    cli("run", "pixels.onnx", "flat", "-o", "out.csv", "--classes", "classes.txt")
    header, row = (line.split(",") for line in Path("out.csv").read_text().splitlines())
    assert (header[:2], row[:2], row[2 + 7]) == (
        ["sample", "prediction"],
        ["'=cmd().png", "'@n07"],
        "255.0",
    )


def test_no_output_replaces_an_input(top1, refuses):
    np.savez("d.npz", x=ROWS)
    table("out", "", CLASSES)
    Path("link.npz").symlink_to("d.npz")
    Path("hard.npz").hardlink_to("d.npz")
    picture("flat/0.png", 0)
    na.save(na.compile("rows.onnx", coding="graded", calibrate="d.npz"), "snn.onnx")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    for write in (
        *(
            lambda name=name: na.run("rows.onnx", "d.npz", name)
            for name in ("d.npz", "link.npz", "hard.npz", "rows.onnx")
        ),
        lambda: na.run("pixels.onnx", "flat", "flat/0.png"),
        lambda: na.write_report("snn.onnx", "d.npz", "rows.onnx", ann="rows.onnx"),
        lambda: na.compare_golden("snn.onnx", "snn.onnx", update=True),
    ):
        with pytest.raises(na.Error, match="overwrite an input"):
            write()
    refuses(
        "run", "rows.onnx", "d.npz", "--labels", "out", "-o", "out", saying="overwrite an input"
    )
    assert before == {path: path.read_bytes() for path in before}


SHARED_ROWS = [
    ("twelve.onnx numeric", "--order number", "--classes"),
    ("twelve.onnx flatnum --labels flatnum_labels.txt", "--order number", "--order"),
    ("tiny.onnx x.npy --labels labels_id_shuffled.csv", "", ""),
    ("tiny.onnx from1_sorted.csv --limit 8", "--label-offset 1", "--label-offset"),
    (
        "tiny.onnx column-order.csv",
        "--columns sepal_length,sepal_width,petal_length,petal_width",
        "--columns",
    ),
    ("tiny.onnx outcome.csv", "--label-column Outcome", "--label-column"),
    ("tiny.onnx mnist_style.csv", "--label-column 0", "--label-column"),
    *(
        (f"tiny.onnx {name}", "", "")
        for name in ("strings.csv", "species.csv", "t.parquet", "t.h5")
    ),
]


@needs_shared
@pytest.mark.parametrize(("command", "flags", "hint"), SHARED_ROWS)
def test_the_shared_data(command, flags, hint, top1, monkeypatch):
    monkeypatch.chdir(SHARED / "faults/data")
    assert hint in CliRunner().invoke(program, ["eval", *command.split()]).stderr
    assert top1(*command.split(), *flags.split()) == (1, "")
