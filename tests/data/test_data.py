"""Files as people save them read as the clean ones do, or say what is wrong."""

import gzip
import io
import pickle
import struct
import zipfile
from pathlib import Path

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nets import small_model
from PIL import Image

import na_compiler as na
from na_compiler.graphs.oplist import Port

RNG = np.random.default_rng(0)
PIXELS, LABELS = RNG.integers(0, 256, (6, 8, 8, 3), np.uint8), np.array([0, 1, 2, 3, 1, 0])
PLANAR = PIXELS.transpose(0, 3, 1, 2)
ROWS = np.array([[1.5, -2, 300.25], [0, 4e-3, 7], [8, 9, 10.125]])


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(source, shape=(3, 8, 8), dtype=np.float32, **options):
    dataset = na.Data(source, **options).open([Port("input", np.dtype(dtype), ("n", *shape))])
    return np.concatenate([batch["input"] for batch in dataset.batches(4)]), dataset.labels


def assert_reads(source, samples=PLANAR, labels=LABELS, /, **options):
    got, got_labels = load(source, samples.shape[1:], **options)
    np.testing.assert_allclose(got, samples, rtol=1e-6)
    np.testing.assert_array_equal(got_labels, labels)


@given(
    st.sampled_from(["u1", "<i2", ">i4", ">f4", "<f8", "f2"]),
    st.sampled_from("CF"),
    st.booleans(),
    st.sampled_from([np.savez, np.savez_compressed]),
    st.sampled_from(
        [("images", "labels"), ("x", "y"), ("x_test", "y_test"), ("arr_0", "arr_1"), ("input", "Y")]
    ),
    st.sampled_from(
        [LABELS, LABELS[:, None], LABELS.astype(">f4"), np.eye(4)[LABELS], LABELS.astype(str)]
    ),
)
def test_npz(dtype, order, planar, save, keys, labels):
    save(
        "d.npz",
        **{keys[0]: np.array(PLANAR if planar else PIXELS, dtype, order=order), keys[1]: labels},
    )
    assert_reads("d.npz")


def idx(array):
    return (
        struct.pack(f">2xBB{array.ndim}I", 8, array.ndim, *array.shape)
        + array.astype("u1").tobytes()
    )


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_idx_without_a_channel_axis(pack):
    Path("images-ubyte").write_bytes(pack(idx(PIXELS[..., 0])))
    Path("labels-ubyte").write_bytes(pack(idx(LABELS)))
    samples, labels = load("images-ubyte", (1, 8, 8), labels="labels-ubyte")
    np.testing.assert_array_equal(samples, PLANAR[:, :1])
    np.testing.assert_array_equal(labels, LABELS)


def test_npy_with_labels_limit_and_scaling_in_order():
    with open("X.NPY", "wb") as file:
        np.save(file, np.asfortranarray(PIXELS))
    Path("labels.txt").write_text("\n".join(map(str, LABELS)))
    samples, labels = load(
        "X.NPY", labels="labels.txt", limit=5, divide=255, mean=[0.1, 0.2, 0.3], std=[1, 2, 4]
    )
    np.testing.assert_allclose(
        samples, ((PIXELS[:5] / 255 - [0.1, 0.2, 0.3]) / [1, 2, 4]).transpose(0, 3, 1, 2), atol=1e-6
    )
    np.testing.assert_array_equal(labels, LABELS[:5])


def test_fitting_takes_the_training_split_and_evaluating_the_test_split():
    np.savez("d.npz", x_train=PIXELS[:4], y_train=LABELS[:4], x_test=PIXELS[4:], y_test=LABELS[4:])
    assert_reads("d.npz", PLANAR[4:], LABELS[4:])
    assert (
        len(
            na.Data("d.npz").open([Port("i", np.dtype("f4"), ("n", 3, 8, 8))], training=True).labels
        )
        == 4
    )


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (", ", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Messwerte März 2024", "sep=;"]),
    st.booleans(),
    st.integers(0, 3),
)
def test_csv(encoding, marks, newline, title, gaps, place):
    table = [["größe", "b", "c"], *([f"{x:g}".replace(".", marks[1]) for x in row] for row in ROWS)]
    for row, label in zip(table, ["Label", "2", "0", "1"], strict=True):
        row.insert(place, label)
    lines = [title] * bool(title) + [
        line for row in table for line in [marks[0].join(row), *[marks[0] * 3, ""] * gaps]
    ]
    Path("d.CSV").write_bytes(newline.join(lines).encode(encoding))
    if is_other := not encoding.startswith("utf-8"):
        with pytest.raises(na.DataError, match="--encoding"):
            assert_reads("d.CSV", ROWS, [2, 0, 1])
    assert_reads("d.CSV", ROWS, [2, 0, 1], encoding=encoding if is_other else None)


@pytest.mark.parametrize("header", ["", "0,1,2\n", "# a,b,c\n"])
def test_csv_without_labels(header):
    Path("d.csv").write_text(header + "\n".join(",".join(map(str, row)) for row in ROWS))
    assert_reads("d.csv", ROWS, None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5\n", "line 2: a cell is empty"),
        ("a,b,c\n1,2,3\n4,,6\n", "line 3: a cell is empty"),
        ("a,b,c\n1,n/a,3\n4,5,6\n", "line 2: 'n/a'"),
        ("1,234\t2\t3\n4\t5\t6\n", "thousands"),
        ("1.234,5;2;3\n4;5;6\n", "not a plain number"),
        ("1,2,3,0\n4,5,6,1\n", "`label`"),
        ("a,b,c\n", "no rows"),
        ("a,b,c\n#DIV/0!,2,3\n4,5,6\n", "line 2: '#DIV/0!'"),
        ("label,a,b,c\n1,2,3,\n0,5,6,\n", "line 2: a cell is empty"),
    ],
)
def test_an_ambiguous_csv_names_the_cause(text, cause):
    Path("d.csv").write_text(text)
    with pytest.raises(na.DataError, match=cause):
        load("d.csv", (3,))


def test_a_folder_of_images_in_every_mode():
    for name in ("set/b", "set/a/deeper", "set/.cache", "set/__MACOSX"):
        Path(name).mkdir(parents=True)
    images = [Image.fromarray(x) for x in PIXELS]
    images[0].convert("RGBA").save("set/a/0.PNG")
    images[1].quantize().save("set/a/deeper/1.png")
    images[2].convert("L").save("set/b/2.bmp")
    exif = Image.Exif()
    exif[0x0112] = 6
    images[3].rotate(90).save("set/b/3.png", exif=exif)
    Image.fromarray(PIXELS[4, ..., 0].astype(np.uint16) * 257).save("set/b/4.png")
    for stray in ("set/.DS_Store", "set/a/._0.PNG", "set/b/Thumbs.db", "set/.cache/x.png"):
        Path(stray).write_bytes(b"junk")
    grey = np.array(images[2].convert("L").convert("RGB"))
    wanted = [PIXELS[0], PIXELS[1], grey, PIXELS[3], PIXELS[4, ..., :1].repeat(3, 2)]
    assert_reads("set", np.array(wanted).transpose(0, 3, 1, 2), [0, 0, 1, 1, 1])
    assert_reads("set/a/0.PNG", PLANAR[:1], None)


def test_resize_scales_the_shorter_side_and_crop_takes_the_centre():
    image = Image.fromarray(RNG.integers(0, 256, (20, 30, 3), np.uint8))
    image.save("a.png")
    wanted = np.array(image.resize((15, 10), Image.Resampling.BILINEAR))[1:9, 4:12]
    assert_reads("a.png", wanted[None], None, resize=10, crop=8)
    with pytest.raises(na.DataError, match="--resize"):
        load("a.png")


def test_values_that_an_integer_input_cannot_hold():
    with pytest.raises(na.DataError, match="cannot hold"):
        load(PIXELS, dtype=np.int8)
    np.testing.assert_array_equal(
        load(PIXELS, dtype=np.int8, mean=128)[0], PLANAR.astype(int) - 128
    )


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def bomb():
    header, buffer = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": (10**9, 3, 8, 8)}
    )
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", header.getvalue() + bytes(10**5))
    return buffer.getvalue()


BAD = {
    "empty": lambda: b"",
    "cut short": lambda: npz(x=PIXELS, y=LABELS)[:700],
    "Git LFS": lambda: b"version https://git-lfs.github.com/spec/v1\n",
    "is a pickle": lambda: pickle.dumps(PIXELS),
    "pickled objects": lambda: npz(x=np.array([{}, {}]), y=LABELS),
    "do not fit": lambda: npz(x=PIXELS[:, :7], y=LABELS),
    "sample 4 has NaN": lambda: npz(
        x=np.where(np.arange(6).reshape(-1, 1, 1, 1) == 4, np.nan, PIXELS), y=LABELS
    ),
    "label 4 of sample 3 is out of range": lambda: npz(x=PIXELS, y=LABELS + 1),
    "label -1": lambda: npz(x=PIXELS, y=LABELS - 1),
    "for 6 samples": lambda: npz(x=PIXELS, y=LABELS[:5]),
    "no labels": lambda: npz(x=PIXELS),
    "no array for the input": lambda: npz(a=PIXELS, b=PIXELS),
    "at least one": lambda: npz(x=PIXELS[:0], y=LABELS[:0]),
    "past the limit": bomb,
    "no other format known": lambda: bytes(range(1, 200)) + bytes(3),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_data(cause, refuses):
    onnx.save(na.compile(small_model()), "snn.onnx")
    Path("data.npz").write_bytes(BAD[cause]())
    assert "data.npz" in refuses("eval", "snn.onnx", "data.npz", saying=cause)
    if "label" not in cause and "6" not in cause:
        refuses("run", "snn.onnx", "data.npz", "-o", "out", saying=cause)
