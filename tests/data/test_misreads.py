"""Ordinary files that could be read wrongly without a word."""

import gzip
import struct
import unicodedata
from pathlib import Path

import h5py
import numpy as np
import onnx
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import soundfile
from nets import Net

import na_compiler as na
from na_compiler.graphs.oplist import Port

X = np.random.default_rng(0).standard_normal((12, 3)).astype("f")
Y = X.argmax(1)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def opened(source, shape=(3,), training=False, **options):
    ports = [Port("input", np.dtype("f"), ("n", *shape))]
    return na.Data(source, **options).open(ports, training=training)


def holds(dataset, x=X):
    np.testing.assert_allclose(dataset.read(slice(None))["input"], x, rtol=1e-6)


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
def test_pandas_header_and_index_are_not_data(writer, index, width):
    frame, path = (
        pd.DataFrame(X[:, :width], np.arange(12)[::-1] ** 2),
        f"a.{writer[3:]}".replace("excel", "xlsx"),
    )
    getattr(frame.rename_axis("sample" if "parquet" in path else None), writer)(path, index=index)
    holds(opened(path, ("width",)), X[:, :width])


def test_a_table_away_from_the_corner_beside_a_hidden_sheet():
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame(-X).to_excel(book, sheet_name="old")
        frame = pd.DataFrame(X, columns=list("abc")).assign(label=Y)
        frame.to_excel(book, sheet_name="new", index=False, startrow=3, startcol=2)
        book.sheets["old"].sheet_state, book.sheets["new"]["A1"] = "hidden", "Measurements"
    holds(dataset := opened("a.xlsx"))
    assert dataset.labels.tolist() == Y.tolist() and "the sheet 'new'" in dataset.found.choices
    holds(opened(pa.Table.from_pandas(frame)))


@pytest.mark.parametrize("line", [1, 2, 3])
@pytest.mark.parametrize("bad", [["#N/A", 5], ["#DIV/0!", 5, 6]])
def test_a_row_with_a_failed_formula_is_no_comment(bad, line):
    book, rows = openpyxl.Workbook(), [list("abc"), [1, 2, 3], [4, 5, 6]]
    for row in (*rows[:line], bad, *rows[line:]):
        book.active.append(row)
    book.save("a.xlsx")
    with pytest.raises(na.DataError, match=f"line {line + 1}"):
        opened("a.xlsx")


@pytest.mark.parametrize("kinds", [["cat", "dog"], [0, 1]])
@pytest.mark.parametrize("writer", ["to_csv", "to_parquet", "frame", "NA", "?"])
def test_a_missing_label_is_no_class(kinds, writer):
    frame = pd.DataFrame(X, columns=list("abc")).assign(label=[*kinds * 5, None, kinds[0]])
    if writer == "to_parquet":
        frame.to_parquet("a")
    else:
        frame.to_csv("a", index=False, na_rep="" if writer == "to_csv" else writer)
    with pytest.raises(na.DataError, match="sample 10 has no label"):
        opened(frame if writer == "frame" else "a").classes(3)


def test_labels_that_differ_only_in_normal_form_are_one_class():
    labels = [unicodedata.normalize(form, "é") for form in ("NFC", "NFD")] * 3 + ["a"] * 6
    assert opened(X, labels=labels).labels.tolist() == [1] * 6 + [0] * 6
    assert opened(X, labels=labels, classes=[labels[1], "a"]).labels.tolist() == [0] * 6 + [1] * 6


@pytest.mark.parametrize(
    "names", ["{}/images {}/labels", "set/{}/x set/{}/y", "x_{} y_{}", "{}_images {}_labels"]
)
def test_eval_takes_the_validation_split_and_says_so(names, cli):
    with h5py.File("a.h5", "w") as file:
        for split, cut in (("train", slice(5)), ("val", slice(None))):
            for name, array in zip(names.split(), (X, Y), strict=True):
                file[name.format(split)] = array[cut]
    net = Net((3,))
    onnx.save(net.model(net.op("Identity", "x")), "a.onnx")
    result = cli("eval", "a.onnx", "a.h5")
    assert "100.00%" in result.stdout and "12 samples" in result.stdout
    assert "the split 'val'" in result.stderr
    holds(opened("a.h5", training=True), X[:5])


def test_matlab_7_3_has_its_axes_reversed():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["X"], file["y"] = X.T, Y[None].astype(float)
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    holds(dataset := opened("a.mat"))
    assert dataset.labels.tolist() == Y.tolist()


def test_mnist_s_gzipped_folder():
    pixels = np.arange(48, dtype=np.uint8).reshape(12, 2, 2)
    Path("mnist/raw").mkdir(parents=True)
    for split, count in (("train", 5), ("t10k", 12)):
        for kind, x in (("images", pixels[:count]), ("labels", Y[:count].astype(np.uint8))):
            head = struct.pack(f">{x.ndim + 1}I", 2048 + x.ndim, *x.shape)
            Path(f"mnist/raw/{split}-{kind}-idx{x.ndim}-ubyte.gz").write_bytes(
                gzip.compress(head + x.tobytes())
            )
    holds(dataset := opened("mnist", (2, 2)), pixels)
    assert dataset.labels.tolist() == Y.tolist() and len(opened("mnist", (2, 2), True)) == 5


@pytest.mark.parametrize("name", ["a.wav", "a.aiff", "a.flac"])
def test_a_sound_that_is_cut_short(name):
    soundfile.write(name, np.random.default_rng(0).uniform(-1, 1, 20000), 8000)
    Path(name).write_bytes(Path(name).read_bytes()[:-15000])
    with pytest.raises(na.DataError, match="cut short"):
        opened(name, ("length",)).read(slice(1))
