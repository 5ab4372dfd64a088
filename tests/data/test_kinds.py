"""Text, video, pages and the hub's data sets, against the libraries that wrote them."""

import io
import json
import struct
import subprocess
from pathlib import Path

import av
import numpy as np
import onnx
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile
import tokenizers
from blocks import ints
from conftest import python
from nets import Net, errors_by_steps, run_bare
from PIL import Image

import na_compiler as na
from na_compiler.graphs.oplist import Port

WORDS = '[PAD] [UNK] [CLS] [SEP] a good bad film " , café'.split()
TEXTS = ['" a good film', "bad , bad film", "café", 'a " good " good good film , a film']
LABELS = [1, 0, 0, 1]
NAMES = ("input_ids", "attention_mask", "token_type_ids")
PIXELS = np.random.default_rng(0).integers(0, 256, (12, 6, 8, 3), np.uint8)


@pytest.fixture(autouse=True)
def tokenizer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = tokenizers.BertWordPieceTokenizer(
        {w: i for i, w in enumerate(WORDS)}, strip_accents=False
    )
    made.save("tokenizer.json")
    return made


def tokens(source, length="length", names=NAMES, **options):
    ports = [Port(name, np.dtype(np.int64), ("n", length)) for name in names]
    return na.Data(source, **{"tokenizer": "tokenizer.json"} | options).open(ports)


def opened(source, *shape, training=False, **options):
    return na.Data(source, **options).open(
        [Port("x", np.dtype("f"), ("n", *shape))], training=training
    )


TABLE = pd.DataFrame({"idx": range(4), "sentence": TEXTS, "label": LABELS})
TEXT_FILES = {
    "a.csv": lambda path: TABLE.to_csv(path),
    "excel.csv": lambda path: TABLE.to_csv(path, sep=";", index=False, encoding="utf-8-sig"),
    "quoted.tsv": lambda path: TABLE.to_csv(path, sep="\t", index=False),
    "glue.tsv": lambda path: TABLE.to_csv(path, sep="\t", index=False, quoting=3),
    "bare.tsv": lambda path: TABLE.iloc[:, 1:].to_csv(path, sep="\t", header=False, index=False),
    "named.csv": lambda path: TABLE.set_axis(["id", "opinion", "stars"], axis=1).to_csv(path),
    "a.jsonl": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "a.parquet": lambda path: TABLE.to_parquet(path),
    "a.xlsx": lambda path: TABLE.to_excel(path),
}


@pytest.mark.parametrize("name", TEXT_FILES)
def test_a_table_of_texts_is_padded_by_batch(name, tokenizer):
    TEXT_FILES[name](name)
    dataset = tokens(name)
    tokenizer.enable_padding()
    for start, batch in zip((0, 2), dataset.batches(2), strict=True):
        wanted = tokenizer.encode_batch(TEXTS[start : start + 2])
        assert batch["input_ids"].tolist() == [one.ids for one in wanted]
        assert batch["attention_mask"].tolist() == [one.attention_mask for one in wanted]
    assert dataset.labels.tolist() == LABELS


def test_pairs_lines_and_a_fixed_length(tokenizer):
    pd.DataFrame({"premise": TEXTS, "hypothesis": TEXTS[::-1], "label": LABELS}).to_csv("a.csv")
    with pytest.warns(na.ConversionWarning, match="2 of 4 texts were cut to 9 tokens"):
        pairs = tokens("a.csv", 9, tokenizer=".").read(slice(None))
    tokenizer.enable_truncation(9), tokenizer.enable_padding(length=9)
    wanted = tokenizer.encode_batch(list(zip(TEXTS, TEXTS[::-1], strict=True)))
    assert pairs["token_type_ids"].tolist() == [one.type_ids for one in wanted]
    Path("a.txt").write_text("\r\n".join([*TEXTS, "", ""]), "utf-8-sig")
    for source in ("a.txt", TEXTS):
        batches = tokens(source, names=NAMES[:1]).batches(4)  # Without a mask, nothing is padded.
        assert [x["input_ids"].shape for x in batches] == [(1, 6), (1, 6), (1, 3), (1, 12)]


def text_model(by_token):
    net = Net(("length",))
    length = net.op("Shape", "x", start=1)
    places = net.op("Slice", net.random(1, 10, 16), ints(0), length, ints(1))
    x = net.op("Add", net.op("Gather", net.random(len(WORDS), 16), "x"), places)
    y = net.op("MatMul", net.op("Relu", net.op("MatMul", x, net.random(16, 16))), net.random(16, 2))
    model = net.model(y if by_token else net.op("ReduceMean", y, ints(1), keepdims=0))
    model.graph.input[0].type.tensor_type.elem_type = onnx.TensorProto.INT64
    return model


def test_text_is_cut_to_the_model_s_table_of_positions_and_needs_the_flag(cli, refuses, tokenizer):
    pd.concat([TABLE] * 4).to_csv("a.csv", index=False)
    onnx.save(text_model(False), "a.onnx")
    refuses("eval", "a.onnx", "a.csv", saying="--tokenizer")
    refuses("eval", "a.onnx", "a.csv", "--tokenizer", "absent.json", saying="is no tokenizer")
    cli(
        "a.onnx", "-o", "snn.onnx", "--coding", "graded", "--calibrate", "a.csv", "--tokenizer", "."
    )
    result = cli("eval", "snn.onnx", "a.csv", "--tokenizer", ".", "--ann", "a.onnx", "--json")
    assert "cut to 10 tokens" in result.stderr and "the column 'sentence'" in result.stderr
    scores = json.loads(result.stdout)
    assert errors_by_steps(scores)["8"] < 0.1
    assert scores["ann_cost"]["multiply_accumulates"] == (6 + 6 + 3 + 10) / 4 * 16 * 18
    na.run(text_model(True), TEXTS[:3], "out.npz", tokenizer=tokenizer)
    (y,) = np.load("out.npz").values()
    (wanted,) = run_bare(text_model(True), {"x": np.array([tokenizer.encode(TEXTS[2]).ids])})
    np.testing.assert_allclose(y[2], np.pad(wanted[0], [(0, 3), (0, 0)]), atol=1e-5)


def write_video(path, frames, codec="ffv1", pixels="bgr0"):
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, 10)
        stream.height, stream.width, stream.pix_fmt = *frames[0].shape[:2], pixels
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode())


PAGES = [Image.fromarray(x) for x in PIXELS]


@pytest.mark.parametrize("name", ["a.mkv", "a.avi", "a.tif", "a.png"])
def test_frames_and_pages_are_samples_in_any_order(name):
    if name in ("a.mkv", "a.avi"):
        write_video(name, PIXELS)
    else:
        PAGES[0].save(name, save_all=True, append_images=PAGES[1:])
    dataset, rng = opened(name, 6, 8, 3), np.random.default_rng(0)
    for index in (slice(None), slice(5, 9), *(rng.integers(12, size=3) for _ in range(12))):
        np.testing.assert_array_equal(dataset.read(index)["x"], PIXELS[index])
    assert dataset.names(slice(1, 2)) == [f"{name}#1"]
    cropped = opened(name, "c", "h", "w", crop=4, limit=2).read(slice(None))["x"]
    np.testing.assert_array_equal(cropped, PIXELS[:2, 1:5, 2:6].transpose(0, 3, 1, 2))


def test_a_video_with_fewer_frames_than_it_claims_is_refused_and_a_playlist_is_not_followed():
    write_video("a.avi", PIXELS)
    content = Path("a.avi").read_bytes()
    at = content.index(b"strh") + 40
    Path("a.avi").write_bytes(content[:at] + struct.pack("<I", 40) + content[at + 4 :])
    with pytest.raises(na.DataError, match=r"12 frames, at 1.2 of 4.0 s"):
        opened("a.avi", 6, 8, 3)
    Path("list.mp4").write_text("ffconcat version 1.0\nfile a.avi\n")
    with pytest.raises(na.DataError, match="not a video"):
        opened("list.mp4", 6, 8, 3)


def test_pages_in_class_folders_keep_their_file_s_label():
    for name, count in (("cat/a.gif", 3), ("dog/b.gif", 1)):
        Path(name).parent.mkdir()
        PAGES[0].save(name, save_all=True, append_images=PAGES[1:count])
    assert opened(".", 3, 6, 8).labels.tolist() == [0, 0, 0, 1]
    assert opened(".", 3, 6, 8, labels={"a": 5, "b": 2}).labels.tolist() == [5, 5, 5, 2]


def encoded(save):
    save(file := io.BytesIO())
    return {"bytes": file.getvalue(), "path": None}


def write_shard(path, cells, labels, column="image"):
    features = {"kind": {"names": ["zebra", "ant", "bee"], "_type": "ClassLabel"}}
    note = {"huggingface": json.dumps({"info": {"features": features}})}
    Path(path).parent.mkdir(exist_ok=True, parents=True)
    pq.write_table(pa.table({column: cells, "kind": labels}, metadata=note), path, row_group_size=2)


def test_a_hub_folder_gives_the_wanted_split_with_its_class_names():
    cells, labels = [encoded(lambda f, p=page: p.save(f, "PNG")) for page in PAGES], [0, 1, 2] * 4
    write_shard("set/data/train-00000-of-00001.parquet", cells[:2], labels[:2])
    write_shard("set/data/test-00000-of-00001.parquet", cells[:3], [-1] * 3)
    for i, cut in enumerate((slice(2, 7), slice(7, 12))):
        write_shard(f"set/data/validation-0000{i}-of-00002.parquet", cells[cut], labels[cut])
    PAGES[0].save("set/banner.png")
    dataset = opened("set", 6, 8, 3)
    np.testing.assert_array_equal(dataset.read(slice(None))["x"], PIXELS[2:])
    assert dataset.found.choices[0] == "the split 'validation'"
    assert dataset.labels.tolist() == labels[2:] and dataset.classes(3).names[0] == "zebra"
    assert opened("set", 6, 8, 3, classes=["ant", "bee", "zebra"]).labels[:2].tolist() == [1, 2]
    assert len(opened("set", 6, 8, 3, training=True)) == 2


def test_encoded_stereo_sound_is_mixed_for_a_mono_model():
    sounds = np.random.default_rng(0).uniform(-1, 1, (3, 50, 2))
    cells = [encoded(lambda f, x=x: soundfile.write(f, x, 8000, format="FLAC")) for x in sounds]
    write_shard("a.parquet", cells, [0, 1, 2], "audio")
    with pytest.warns(na.ConversionWarning, match="their mean"):
        np.testing.assert_allclose(
            opened("a.parquet", "t").read(slice(3))["x"], sounds.mean(2), atol=1e-4
        )
    np.testing.assert_allclose(opened("a.parquet", 50, 2).read(slice(3))["x"], sounds, atol=1e-4)


PEAK = """
import sys, numpy, na_compiler
from na_compiler.graphs.oplist import Port
data = na_compiler.Data(sys.argv[1]).open([Port("x", numpy.dtype("f"), ("n", 3, 128, 128))])
count = sum(len(batch["x"]) for batch in data.batches(8))
print(count, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux")
@pytest.mark.parametrize("name", ["a.avi", "a.parquet"])
def test_memory_stays_flat_on_ten_times_the_data(name):
    peaks, noise = [], np.random.default_rng(0).integers(0, 256, (2000, 128, 128, 3), np.uint8)
    for count in (200, 2000):
        if name == "a.avi":
            write_video(name, noise[:count], "rawvideo", "bgr24")
        else:
            cells = [
                encoded(lambda f, x=x: Image.fromarray(x).save(f, "BMP")) for x in noise[:count]
            ]
            pq.write_table(pa.table({"image": cells}), name, row_group_size=100)
        read, kilobytes = map(
            int, python("-c", PEAK, name, stdout=subprocess.PIPE).communicate()[0].split()
        )
        assert read == count
        peaks.append(kilobytes * 1024)
    assert peaks[1] - peaks[0] < noise.nbytes / 4
