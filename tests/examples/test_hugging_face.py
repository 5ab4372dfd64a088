"""One real pretrained model. It is downloaded, so this runs in CI alone."""

import runpy
import shlex

from click.testing import CliRunner
from conftest import ROOT, in_ci

import na_compiler as na

GOOD = ["a wonderful , moving film", "i loved every minute", "the acting is superb", "great fun"]
BAD = ["a dull and tedious mess", "i hated this awful movie", "the plot is terrible", "so boring"]


@in_ci
def test_distilbert_becomes_a_spiking_network(tmp_path, cli):
    lines = [
        f"{text}{end}"
        for end in (" .", " , really !")
        for pair in zip(GOOD, BAD, strict=True)
        for text in pair
    ]
    (tmp_path / "lines.txt").write_text("\n".join(lines))
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    flags = [name, tmp_path / "lines.txt", "-o", tmp_path / "snn.onnx"]
    main = runpy.run_path(str(ROOT / "examples/hugging_face.py"))["main"]
    result = CliRunner().invoke(main, list(map(str, flags)), catch_exceptions=False)
    cli(*shlex.split(result.stdout.split("run it with: na-compile")[1]))
    answers = (tmp_path / "answers.csv").read_text().splitlines()[1:]
    assert [row.split(",")[1] for row in answers] == ["POSITIVE", "NEGATIVE"] * 8
    info = na.inspect(tmp_path / "snn.onnx")
    assert info["spiking_share"] > 0.99 and info["fidelity"]["relative_error"] < 0.15
