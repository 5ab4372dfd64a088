"""Every file and row is read or said to be passed over, and every guess is told."""

import errno
import io
import json
import re
import struct
import warnings
from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import Net, relu
from PIL import Image

import na_compiler as na
from na_compiler.graphs.oplist import Port

X = np.random.default_rng(0).standard_normal((12, 3)).astype("f").round(3)
TABLE = pd.DataFrame(X, columns=["a", "b", "c"]).assign(label=X.argmax(1))
SHARDS = [
    "test-{:05}-of-00012",
    "test-{:04}-of-0012",
    "test_{}_of_12",
    "test_part{}",
    "test-{}.snappy",
    "sst2_test.{}",
    "test/part.{}",
    "test/part-{:05}-9f3c2e7a-c000.snappy",
    "split=test/year={}/data",
]
STRAYS = ["README.md", ".DS_Store", "_SUCCESS", "thumbnail.png", "train-0.parquet", "notes.xyz"]


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def opened(source, *shape, **options):
    """The data set, the line that says what was taken, and the warnings."""
    ports = [Port("x", np.dtype("f"), ("n", *(shape or (3,))))]
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        dataset = na.Data(source, **options).open(ports)
    return dataset, "; ".join(dataset.found.choices), [str(w.message) for w in told]


def passed_over(line, what):
    return sum(map(int, re.findall(rf"passed over (\d+) {what}", line)))


def write(path, content=b"x"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content)


def picture(value=0):
    Image.new("L", (2, 2), value).save(encoded := io.BytesIO(), "PNG")
    return encoded.getvalue()


def softmax():
    net = Net((3,))
    return net.model(net.op("Softmax", "x"))


@settings(max_examples=40)
@given(
    st.sampled_from(SHARDS),
    st.sampled_from(["", "data/", "en/v2/"]),
    st.sets(st.sampled_from(STRAYS)),
)
def test_any_layout_of_shards_gives_all_rows_in_order(tmp_path_factory, name, nesting, strays):
    root = tmp_path_factory.mktemp("set")
    for i in range(12):
        write(root / f"{nesting}{name.format(i)}.parquet", TABLE[i : i + 1].to_parquet(index=False))
    for stray in strays:
        write(root / stray, picture())
    dataset, line, told = opened(root)
    np.testing.assert_array_equal(dataset.read(slice(None))["x"], X)
    assert "read 12 files" in line and passed_over(line, "file") == len(strays)
    assert any("passed over" in w for w in told) == bool(strays & {"thumbnail.png", "notes.xyz"})


@settings(max_examples=80)
@given(
    st.sampled_from(
        [None, ["a", "b", "c", "label"], ["größe", "b", "c", "Y"], ["рост", "b", "c", "class"]]
    ),
    st.sampled_from(["012", "YNM", ["label", "class", "other"]]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "legacy"]),
    st.sampled_from(",;\t"),
    st.lists(st.tuples(st.integers(1, 12), st.sampled_from(["", "# a note"])), max_size=3),
    st.booleans(),
)
def test_any_table_gives_its_rows_and_counts_the_rest(
    tmp_path_factory, header, words, encoding, delimiter, extras, title
):
    labels = [words[i % 3] for i in range(12)]
    lines = [delimiter.join([*map(str, x), label]) for x, label in zip(X, labels, strict=True)]
    for at, extra in extras:
        lines.insert(at, extra)
    lines = ["Measured in May"] * title + ([delimiter.join(header)] if header else []) + lines
    text, path = "\n".join(lines) + "\n", tmp_path_factory.mktemp("table") / "a.csv"
    encoding = encoding.replace("legacy", "cp1251" if "рост" in text else "cp1252")
    path.write_bytes(text.encode(encoding))
    dataset, line, told = opened(path, label_column=-1, encoding=encoding)
    np.testing.assert_array_equal(dataset.read(slice(None))["x"], X)
    assert dataset.truth.values.tolist() == labels
    assert passed_over(line, "row") == len(lines) - 12 and "no known" not in line
    assert not told


def test_the_flags_settle_a_header():
    Path("a.csv").write_text("0,1,2\n3.5,4.5,5.5\n6.5,7.5,8.5\n")
    Path("b.csv").write_text("400,500,600\n3,4,5\n6,7,8\n")
    assert "--no-header" in opened("a.csv")[1]
    assert [len(opened("a.csv", header=h)[0]) for h in (None, True, False)] == [2, 2, 3]
    assert [len(opened("b.csv", header=h)[0]) for h in (None, True, False)] == [3, 2, 3]


def test_a_root_with_two_data_sets_is_refused():
    for name in ("MNIST", "FashionMNIST"):
        write(f"idx/{name}/raw/t10k-images-idx3-ubyte", struct.pack(">4i", 2051, 1, 1, 3) + b"abc")
        write(f"tables/{name}/{name}_test.parquet", TABLE.to_parquet())
    for root in ("idx", "tables"):
        with pytest.raises(na.DataError, match=r"several data sets \(FashionMNIST"):
            opened(root)
    write("idx/MNIST/raw/train-images-idx3-ubyte")
    write("idx/MNIST/raw/t10k-images-idx3-ubyte.gz")
    _, line, told = opened("idx/MNIST", 1, 3)
    assert "(the train split)" in line and "(a packed copy)" in line and not told


def test_a_table_of_no_split_does_not_hide_the_splits_in_silence():
    for name in ("train", "test", "sample_submission"):
        write(f"set/{name}.csv", TABLE.to_csv(index=False).encode())
    _, line, told = opened("set")
    assert "read sample_submission.csv" in line and "passed over 2 files" in told[0]


def test_linked_folders_are_read_once_and_other_kinds_are_told():
    write("set/cat/a.png", picture(1)), write("elsewhere/b.png", picture(2))
    Path("set/cat/more").symlink_to(Path("elsewhere").resolve())
    Path("set/cat/loop").symlink_to(Path("set").resolve())
    write("set/cat/c.dcm"), write("set/labels.csv", b"a.png,0\nb.png,1\n")
    dataset, line, told = opened("set", 1, 2, 2, labels="set/labels.csv")
    assert len(dataset) == 2 and passed_over(line, "file") == 1 and "c.dcm" in told[0]


def test_a_stream_plays_frame10_after_frame9():
    for i in range(1, 13):
        write(f"frames/frame{i}.png", picture(i))
    assert "--order number" in opened("frames", 1, 2, 2)[1]
    net = Net((1, 2, 2))
    snn = na.compile(
        net.model(net.conv(relu(net, net.conv("x", 1, 4)), 4, 2)),
        2,
        coding="graded",
        calibrate="frames",
    )
    na.run(snn, "frames", "out.npz", stream=True)
    assert np.load("out.npz")["sample_names"].tolist() == [f"frame{i}.png" for i in range(1, 13)]


def test_folders_that_are_partitioned_by_the_label():
    TABLE.assign(label=np.array(["a b", "c", "d"])[X.argmax(1)], year=2020).to_parquet(
        "set", partition_cols=["year", "label"], index=False
    )
    result = na.evaluate(softmax(), "set")
    assert (result["samples"], result["accuracy"]["ann"]) == (12, 1)
    assert list(result["classes"]) == ["a b", "c", "d"] and "key 'year'" in str(result["taken"])
    assert (opened("set", 2, columns="year,a")[0].read(slice(None))["x"][:, 0] == 2020).all()


def test_the_hub_s_unlabelled_rows_are_run_but_not_scored(cli, refuses):
    def save(labels):
        note = json.dumps({"info": {"features": {"label": {"names": list("xyz")}}}})
        table = pa.Table.from_pandas(TABLE.assign(label=labels))
        pq.write_table(table.replace_schema_metadata({"huggingface": note}), "a.parquet")

    save(np.where(np.arange(12) % 4, X.argmax(1), -1))
    onnx.save(softmax(), "m.onnx")
    result = cli("eval", "m.onnx", "a.parquet", "--json")
    assert "passed over 3 row(s) (their label is -1)" in result.stderr
    assert [json.loads(result.stdout)[key] for key in ("samples", "accuracy")] == [9, {"ann": 1}]
    assert "for 12 samples" in cli("run", "m.onnx", "a.parquet", "-o", "out.npz").stdout
    assert len(na.Data("a.parquet").arrays([3])[1]) == 9
    save(-1)
    refuses("eval", "m.onnx", "a.parquet", saying="has no labels")


@pytest.mark.parametrize("command", ["compile", "report", "train"])
def test_every_command_says_what_it_took(command, cli):
    net = Net((3,))
    onnx.save(net.model(net.dense(relu(net, net.dense("x", 3, 8)), 8, 3)), "m.onnx")
    TABLE.to_csv("a.csv", index=False)
    said = cli("m.onnx", "-o", "s.onnx", "--calibrate", "a.csv")
    if command == "report":
        said = cli("report", "s.onnx", "a.csv", "-o", "r.html", "-T", 2)
    elif command == "train":
        said = cli("train", "m.onnx", "a.csv", "-o", "q.onnx", "--epochs", 1)
    assert said.stderr.count("from a.csv: the 3 columns") == 1


@pytest.mark.parametrize("source", ["a.csv", "a.parquet", "iterator"])
def test_a_full_disk_is_not_blamed_on_the_data(source, monkeypatch):
    class Full(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    TABLE.to_csv("a.csv"), TABLE.to_parquet("a.parquet")
    monkeypatch.setattr("tempfile.TemporaryFile", Full)
    with pytest.raises(na.Error, match="set TMPDIR") as caught:
        opened(iter([X]) if source == "iterator" else source)
    assert not isinstance(caught.value, na.DataError)


@pytest.mark.parametrize(
    ("content", "passed", "warns"),
    [
        ("0\n1\n1\n0\n", 0, False),
        ("A title\nid,label\n0,0\n1,1\n2,1\n3,0\n", 2, False),
        ("0\n0\n1\n1\n0\n", 1, True),
        ("animal\ncat\ndog\ndog\ncat\n", 1, True),
    ],
)
def test_the_rows_of_a_file_of_labels_are_counted_too(content, passed, warns):
    write("labels.csv", content.encode())
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", na.ConversionWarning)
        dataset = opened(X[:4], labels="labels.csv")[0]
        assert dataset.labels.tolist() == [0, 1, 1, 0]
    assert passed_over(str(dataset.found.choices), "label row") == passed
    assert any("one row too many" in str(w.message) for w in told) == warns


def test_a_label_too_many_shifts_no_others_and_one_without_a_sample_is_counted():
    write("labels.txt", b"Y\nN\nN\nY\nN\n")
    with pytest.raises(na.DataError, match=r"\[5\] for 4 samples"):
        na.Data(X[:4], labels="labels.txt").arrays([3])
    write("set/a.png", picture()), write("labels.csv", b"a.png,0\nb.png,1\nc.png,1\n")
    dataset = opened("set", 1, 2, 2, labels="labels.csv")[0].labelled()
    assert "passed over 2 label rows (no sample has that name)" in dataset.found.choices


def test_a_header_that_could_be_a_sample_gets_a_warning():
    write("a.csv", b"1.5,2,3,target\n4,5,6,clutter\n7,8,9,clutter\n")
    write("b.csv", b"1.5,2,3,y\n4,5,6,n\n7,8,9,n\n")
    write("c.csv", b"400,500,600,label\n4,5,6,0\n7,8,9,1\n")
    found = [opened(f"{name}.csv") for name in "abc"] + [opened("a.csv", header=False)]
    assert [len(dataset) for dataset, _, _ in found] == [2, 3, 2, 3]
    assert ["--no-header" in str(told) for _, _, told in found] == [True, False, False, False]


def test_shards_that_do_not_belong_together():
    for name in ("0-of-3", "0-of-3 copy", "2-of-3"):
        write(f"set/test-{name}.parquet", TABLE.to_parquet())
    assert "has 2 of the split's 3 shards, in 3 files" in opened("set")[2][0]
    for names in ("xyz", "zyx"):
        note = json.dumps({"info": {"features": {"label": {"names": list(names)}}}})
        table = pa.Table.from_pandas(TABLE).replace_schema_metadata({"huggingface": note})
        write(f"hub/{names}.parquet"), pq.write_table(table, f"hub/{names}.parquet")
    with pytest.raises(na.DataError, match="other columns or classes"):
        opened("hub")


@pytest.mark.parametrize(
    ("sample", "other", "warns"),
    [
        ("0.parquet", "more.csv", True),
        ("0.parquet", "000000_0", True),
        ("0.parquet", "LICENSE", False),
        ("0.png", "labels.csv", False),
    ],
)
def test_only_a_file_that_may_hold_samples_gets_a_warning(sample, other, warns):
    is_image = sample.endswith("png")
    for name in (sample, f"1{sample}", f"2{sample}"):
        write(f"set/{name}", picture() if is_image else TABLE.to_parquet())
    write(f"set/{other}")
    _, line, told = opened("set", *[1, 2, 2] * is_image)
    assert other in line and bool(told) == warns


def test_other_arrays_and_sheets_are_named_or_counted():
    np.savez("a.npz", x=X, x2=X, labels=X.argmax(1), y=X.argmin(1))
    assert "passed over 'x2', 'y'" in opened("a.npz")[1]
    with pd.ExcelWriter("a.xlsx") as book:
        for month in ("May", "June", "July"):
            TABLE.to_excel(book, sheet_name=month, index=False)
    assert passed_over(opened("a.xlsx")[1], "other sheet") == 2


def test_cifar_10_and_100_in_one_folder_are_not_joined():
    write("set/test_batch.bin", bytes(2 * 3073)), write("set/test.bin", bytes(3 * 3074))
    dataset, _, told = opened("set", 3, 32, 32)
    assert len(dataset.labels) == 2 and "test.bin" in told[0]
