"""What tokenizers, videos and sounds say about themselves, against transformers and closed
forms."""

import io
import json
import warnings
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np
import onnx
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile
import tokenizers
from nets import Net
from PIL import Image

import na_compiler as na
from na_compiler.graphs.oplist import Port

TEXTS = ["a b", "a b c d e f g h", "c"]
PICTURE = np.kron(np.arange(6).reshape(2, 3) * 40 + 20, np.ones((16, 16))).astype(np.uint8)


@pytest.fixture(autouse=True)
def _strictly_in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", na.ConversionWarning)
        warnings.filterwarnings("ignore", ".*(were cut|end in silence)")
        yield


def opened(source, *shape, **options):
    return na.Data(source, **options).open([Port("x", np.dtype("f"), ("n", *shape))])


def read(source, *shape, **options):
    return opened(source, *shape, **options).read(slice(None))["x"]


@pytest.mark.parametrize("length", [5, "length"])
@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("pads", ["left", "right"])
@pytest.mark.parametrize("cuts", ["left", "right"])
def test_padding_and_truncation_are_those_of_transformers(pads, cuts, stored, length):
    from transformers import PreTrainedTokenizerFast

    words = {w: i for i, w in enumerate(["<pad>", "<s>", "</s>", *"abcdefgh"])}
    inner = tokenizers.Tokenizer(tokenizers.models.WordLevel(words, "<s>"))
    inner.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    sides = {"padding_side": pads, "truncation_side": cuts, "model_max_length": 5}
    theirs = PreTrainedTokenizerFast(tokenizer_object=inner, pad_token="</s>", **sides)
    theirs.save_pretrained("saved")
    names = ("input_ids", "attention_mask", "position_ids")
    ports = [Port(name, np.dtype(np.int64), ("n", length)) for name in names]
    dataset = na.Data(TEXTS, tokenizer="saved" if stored else theirs).open(ports)
    for picked in ([0, 1, 2], [0, 2]):
        padding = "max_length" if length == 5 else True
        wanted = theirs([TEXTS[i] for i in picked], padding=padding, truncation=True)
        batch, mask = dataset.read(np.array(picked)), np.array(wanted["attention_mask"])
        assert [batch[name].tolist() for name in names[:2]] == [wanted["input_ids"], mask.tolist()]
        assert (batch["position_ids"] == (mask.cumsum(1) - 1) * mask).all()


def texts_in(name, content, **options):
    letters = ["[PAD]", *sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())]
    made = tokenizers.Tokenizer(tokenizers.models.BPE({x: i for i, x in enumerate(letters)}, []))
    made.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    made.decoder = tokenizers.decoders.ByteLevel()
    Path(name).write_bytes(content)
    data = na.Data(name, tokenizer=made, **options)
    ids = data.open([Port("ids", np.dtype(np.int64), ("n", "length"))]).read(slice(None))["ids"]
    return [made.decode(row[row > 0].tolist()) for row in ids]


@pytest.mark.parametrize(
    ("encoding", "text"), [("cp1251", "очень хороший"), ("gbk", "非常好的电影")]
)
def test_a_legacy_encoding_is_told_and_can_be_named(encoding, text):
    content = f"text,label\n{text},1\n{text},0\n".encode(encoding)
    with pytest.raises(na.DataError, match="--encoding"):
        texts_in("a.csv", content)
    assert texts_in("a.csv", content, encoding=encoding) == [text] * 2
    with pytest.raises(na.Error, match="no encoding"):
        na.Data("a.csv", encoding="klingon")


@pytest.mark.parametrize("labels", ["YNNY", "YNNN", ["fact", "question", "fact", "question"]])
def test_a_label_does_not_make_its_row_the_header(labels):
    texts = ["it is raining", "we are late", "is it raining", "where is it"]
    content = "".join(f"{a}\t{b}\n" for a, b in zip(texts, labels, strict=True)).encode()
    assert texts_in("a.tsv", content) == texts
    assert texts_in("a.tsv", content, header=True, columns="0") == texts[1:]


def test_half_an_emoji_and_a_long_cell():
    with pytest.warns(na.ConversionWarning, match="half a character"):
        assert texts_in("a.jsonl", b'{"text": "good \\ud83d"}\n') == ["good \ufffd"]
    long = "word " * 30000 + "end"
    assert texts_in("a.csv", f"text,label\n{long},1\nbad,0\n".encode()) == [long, "bad"]


def write_video(path, frames, codec="mpeg4", prepare=lambda stream: None, sound=0, **options):
    with av.open(path, "w", options=options) as file:
        stream = file.add_stream(codec, 10)
        stream.height, stream.width, stream.gop_size = frames[0].height, frames[0].width, 100
        audio = file.add_stream("aac", 8000, layout="mono") if sound else None
        prepare(stream)
        for frame in (*frames, None):
            file.mux(stream.encode(frame))
        if audio:
            wave = av.AudioFrame.from_ndarray(np.zeros((1, 8000 * sound), "f"), "fltp", "mono")
            wave.sample_rate, wave.pts = 8000, 0
            file.mux([*audio.encode(wave), *audio.encode()])


def grey(count=1, picture=PICTURE):
    return [av.VideoFrame.from_ndarray(picture, "gray") for _ in range(count)]


@pytest.mark.skipif(av.__version__.startswith("17."), reason="PyAV 17 cannot write the matrix")
@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("flip", [None, "hflip", "vflip"])
def test_a_video_is_turned_and_mirrored_as_its_matrix_says(turns, flip):
    flips = {flip: True} if flip else {}
    write_video("a.mp4", grey(), prepare=lambda s: s.set_display_rotation(90 * turns, **flips))
    wanted = np.flip(np.rot90(PICTURE, turns), {None: (), "hflip": 1, "vflip": 0}[flip])
    assert np.abs(read("a.mp4", 1, "h", "w")[0, 0] - wanted).mean() < 3


def test_wide_pixels_and_the_colours_of_hd_video():
    def wide(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    write_video("a.mp4", grey(), prepare=wide)
    assert read("a.mp4", 1, "h", "w").shape == (1, 1, 32, 64)
    write_video(
        "b.mp4", [yuv(8, 63, 102, 240)], "libx264", tagged("yuv420p", 1, 1)
    )  # BT.709's red.
    assert np.abs(read("b.mp4", "h", "w", 3) - [255, 0, 0]).max() <= 3


def yuv(bits, *levels):
    frame = av.VideoFrame(48, 32, "yuv420p10le" if bits == 10 else "yuv420p")
    for plane, level in zip(frame.planes, levels, strict=True):
        size = 1 + (bits > 8)
        plane.update(np.full(plane.buffer_size // size, level, f"<u{size}").tobytes())
    return frame


def tagged(pixels, space, transfer):
    def prepare(stream):
        codec, stream.pix_fmt = stream.codec_context, pixels
        codec.colorspace = codec.color_primaries = space
        codec.color_trc, codec.color_range = transfer, 1

    return prepare


@pytest.mark.parametrize(("transfer", "grey_card", "white"), [(16, 0.38, 0.58), (18, 0.38, 0.75)])
def test_hdr_s_reference_levels_become_those_of_ordinary_video(transfer, grey_card, white):
    """The levels are from ITU-R BT.2408, where the grey card has 26 of white's 203 nits."""
    frames = [yuv(10, round(64 + 876 * level), 512, 512) for level in (grey_card, white)]
    write_video("a.mp4", frames, "libx264", tagged("yuv420p10le", 9, transfer))
    with pytest.warns(na.ConversionWarning, match="HDR"):
        means = read("a.mp4", "h", "w", 3).mean((1, 2, 3))
    assert means == pytest.approx([255 * (26 / 203) ** (1 / 2.4), 255], abs=4)


@pytest.mark.parametrize("name", ["a.mkv", "a.avi", "a.mp4", "a.flv"])
def test_a_cut_video_is_told_and_a_whole_one_with_longer_sound_is_not(name):
    noise = np.random.default_rng(0).integers(256, size=(40, 32, 32), dtype=np.uint8)
    frames, options = (
        [grey(1, x)[0] for x in noise],
        {"movflags": "faststart"} if "mp4" in name else {},
    )
    write_video(name, frames, "flv" if "flv" in name else "mpeg4", sound=6, **options)
    assert len(opened(name, 1, 32, 32)) == 40
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size // 2])
    with pytest.raises((na.ConversionWarning, na.DataError), match="cut short"):
        opened(name, 1, 32, 32)


def test_frames_that_an_edit_list_hides_are_counted_and_a_thumbnail_hides_none():
    write_video("whole.mp4", grey(20))
    Path("clips").mkdir()
    with av.open("whole.mp4") as whole, av.open("clips/a.mp4", "w") as trimmed:
        stream = trimmed.add_stream_from_template(whole.streams.video[0])
        for packet in (packet for packet in whole.demux() if packet.dts is not None):
            packet.pts = packet.dts = packet.dts - 5 * packet.duration
            packet.stream = stream
            trimmed.mux(packet)
    grey()[0].to_image().save("clips/thumbnail.png")
    with pytest.warns(na.ConversionWarning, match="thumbnail.png"):
        dataset = opened("clips", 1, "h", "w")
    assert len(dataset) == 15 and "5 frames (hidden by an edit list)" in str(dataset.found.choices)


def tone(rate, *hertz):
    return sum(np.sin(2 * np.pi * f * np.arange(rate // 2) / rate) for f in hertz) / 4


@pytest.mark.parametrize("rate", [4000, 8000, 16000, 44100])
def test_resampling_keeps_a_tone_and_drops_what_would_alias(rate):
    soundfile.write(
        "a.wav", np.stack([tone(rate, 440, *[6000] * (rate > 12000)), tone(rate, 300)], 1), rate
    )
    assert f"sounds at {rate} Hz" in opened("a.wav", 2, "frames").found.choices[0]
    for crop in (None, 1000):
        (x,) = read("a.wav", 2, "frames", sample_rate=8000, crop=crop)
        wanted = np.stack([tone(8000, 440), tone(8000, 300)])[:, :crop]
        assert x.shape == wanted.shape and np.abs(x - wanted)[:, 50:-50].max() < 2e-3


def test_the_hub_s_rate_is_followed_and_an_mp3_of_any_rate_is_a_sound():
    soundfile.write(encoded := io.BytesIO(), tone(8000, 440), 8000, format="MP3")
    note = json.dumps({"info": {"features": {"audio": {"sampling_rate": 16000}}}})
    table = pa.table({"audio": [{"bytes": encoded.getvalue(), "path": "a.mp3"}]})
    pq.write_table(table.replace_schema_metadata({"huggingface": note}), "a.parquet")
    lengths = [read("a.parquet", "frames", sample_rate=rate).shape[1] for rate in (None, 8000)]
    assert lengths[0] == 2 * lengths[1] >= 8000


def test_a_score_near_chance_names_the_rate(cli):
    for name in ("a", "b"):
        Path("set", name).mkdir(parents=True)
        soundfile.write(f"set/{name}/0.wav", np.zeros(2), 16000)
    onnx.save((net := Net((2,))).model(net.op("Softmax", "x")), "m.onnx")
    assert (
        "near chance; the model may want another rate than 16000"
        in cli("eval", "m.onnx", "set").stderr
    )
    np.save("x.npy", np.zeros((2, 2)))
    cli("run", "m.onnx", "x.npy", "-o", "out.npz", "--sample-rate", 8000, status=2)


@pytest.mark.parametrize(("name", "codec"), [("a.ts", "libx264"), ("a.mkv", "mpeg4")])
def test_a_video_that_is_damaged_in_its_middle(name, codec):
    noise = np.random.default_rng(0).integers(256, size=(40, 64, 64), dtype=np.uint8)
    write_video(name, [grey(1, picture)[0] for picture in noise], codec)
    assert len(opened(name, 1, 64, 64)) == 40
    whole = Path(name).read_bytes()
    third = len(whole) // 3
    Path(name).write_bytes(whole[:third] + bytes(third // 2) + whole[third + third // 2 :])
    with pytest.raises(na.DataError, match="cut short"):
        opened(name, 1, 64, 64)


@pytest.mark.parametrize("name", ["a.ogg", "a.mp3", "a.flac", "a.rf64"])
def test_a_sound_that_is_cut_short_is_refused(name):
    soundfile.write(name, np.random.default_rng(0).uniform(-0.5, 0.5, 80000), 8000)
    assert read(name, 80000)[0, -100:].any()
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size * 2 // 3])
    with pytest.raises(na.DataError, match="cut short"):
        read(name, 80000)


@pytest.mark.parametrize(("kind", "codec"), [("mp3", "libmp3lame"), ("flac", "flac")])
def test_a_sound_that_was_written_to_a_pipe_is_read_to_its_end(kind, codec):
    wave = np.r_[
        np.random.default_rng(0).uniform(-0.3, 0.3, 2000), np.zeros(40000), np.ones(2000) / 2
    ]
    with (
        open(f"a.{kind}", "wb") as file,
        av.open(SimpleNamespace(write=file.write), "w", kind) as pipe,
    ):
        stream = pipe.add_stream(codec, 32000, layout="mono", options={"abr": "1"})
        frame = av.AudioFrame.from_ndarray(np.float32(wave)[None], "fltp", "mono")
        frame.sample_rate = 32000
        pipe.mux([*stream.encode(frame), *stream.encode()])
    (got,) = read(f"a.{kind}", "length")
    assert len(got) >= len(wave) and got[41000:].max() > 0.4


@pytest.mark.parametrize("name", ["a.png", "a.tiff"])
def test_an_image_of_16_bits_keeps_every_level(name):
    pixels = np.random.default_rng(0).integers(7000, 7130, (8, 6, 3), np.uint16)
    Image.fromarray(pixels[..., 0]).save(name)
    np.testing.assert_allclose(read(name, 8, 6, 1)[0] * 257, pixels[..., :1], atol=0.01)
    encoder = av.CodecContext.create(name[2:], "w")
    encoder.width, encoder.height = 6, 8
    encoder.pix_fmt = "rgb48be" if name == "a.png" else "rgb48le"
    (packet,) = encoder.encode(av.VideoFrame.from_ndarray(pixels, "rgb48le"))
    Path(name).write_bytes(bytes(packet))
    np.testing.assert_allclose(read(name, 8, 6, 3)[0] * 257, pixels, atol=0.01)


def test_a_vocab_txt_gives_the_ids_of_transformers():
    Path("bert").mkdir()
    Path("bert/vocab.txt").write_text("[PAD]\n[UNK]\n[CLS]\n[SEP]\n[MASK]\nthe\ntest\n")
    Path("bert/added_tokens.json").write_text('{"covid": 7}')
    ports = [Port("input_ids", np.dtype(np.int64), ("batch", "length"))]
    found = na.Data(["The covid test"], tokenizer="bert").open(ports).read(slice(None))
    assert found["input_ids"].tolist() == [[2, 5, 7, 6, 3]]


def test_arrow_s_tensors_keep_their_layout_and_two_columns_of_classes_need_a_choice():
    images = np.random.default_rng(0).normal(size=(4, 5, 6, 3)).astype(np.float32)
    table = pa.table({"x": pa.FixedShapeTensorArray.from_numpy_ndarray(images)})
    pq.write_table(table, "a.parquet")
    np.testing.assert_array_equal(read("a.parquet", 3, 5, 6), images.transpose(0, 3, 1, 2))
    table = table.append_column("shape", [[0, 1, 0, 1]]).append_column("tint", [[1, 1, 0, 0]])
    Path("hub").mkdir()
    for i, wording in enumerate(({"_type": "ClassLabel"}, {"_type": "ClassLabel", "id": None})):
        features = dict.fromkeys(("shape", "tint"), {"names": ["a", "b"]} | wording)
        noted = {"huggingface": json.dumps({"info": {"features": features}})}
        pq.write_table(table.replace_schema_metadata(noted), f"hub/test-0000{i}-of-00002.parquet")
    with pytest.raises(na.DataError, match="shape and tint; give --label-column"):
        opened("hub", 3, 5, 6)
    assert (
        opened("hub", 3, 5, 6, label_column="tint", columns="x").labels.tolist() == [1, 1, 0, 0] * 2
    )


@pytest.mark.parametrize(
    ("content", "flag", "count"),
    [
        (b"Phrase,Sentiment\nbad film,neg\nso so,pos\ngreat one,pos\n", "--header", 4),
        (b"good film,label\nbad film,other\nso so,other\n", "--no-header", 2),
    ],
)
def test_a_first_row_of_text_that_could_be_either(content, flag, count):
    with pytest.warns(na.ConversionWarning, match=rf"\({flag} changes that"):
        assert len(texts_in("a.csv", content)) == count
    assert len(texts_in("a.csv", content, header=flag == "--header")) == 3


def test_a_header_of_two_rows():
    assert texts_in("a.csv", b"Details,Values\ntext,label\nbad film,0\n") == ["bad film"]


def test_text_that_is_not_in_the_encoding_that_was_named():
    with pytest.raises(na.DataError, match="is no text in utf-8"):
        texts_in("a.txt", "非常好的电影\n".encode("gbk"), encoding="utf-8")
