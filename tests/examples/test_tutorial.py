"""The manual runs as it is written, and the tutorial prints what it shows."""

import ctypes
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, in_ci, need

import na_compiler as na

NUMBER = re.compile(r"(\d[\d,]*(?:\.\d+)?)(%|k\b|M\b| [nu]J)?")
UNITS = {"k": 1e3, "M": 1e6, " uJ": 1e3}


def assert_same(printed, shown):
    """Another CPU rounds otherwise, so a share may move by 3 points, and a figure by a fifth."""
    printed, shown = (re.sub(r"about \S+ left", "", text) for text in (printed, shown))
    assert NUMBER.sub("N", printed).split() == NUMBER.sub("N", shown).split()
    for pair in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        ours, theirs = (float(x.replace(",", "")) * UNITS.get(unit, 1) for x, unit in pair)
        assert abs(ours - theirs) <= (3 if pair[1][1] == "%" else 0.2 * theirs), (pair, printed)


def blocks_of(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_page(page, cli):
    """All but installing and testing, which .ci/run does. Returns the variables of the code."""
    Path("examples").symlink_to(ROOT / "examples")
    variables = {}
    for language, block in blocks_of(page):
        if language == "python":
            exec(block, variables)
        if language != "sh":
            continue
        for program, *arguments in map(shlex.split, re.split(r"\n| && ", block.strip())):
            assert program in ("na-compile", "pip", "pytest")
            if program == "na-compile":
                assert cli(*arguments).exit_code == 0
    return variables


def test_the_readme_runs_and_prints_the_right_classes(cli, capsys):
    variables = run_page("README.md", cli)
    assert f"# {capsys.readouterr().out}" in (ROOT / "README.md").read_text()
    assert (variables["logits"].argmax(1) == np.load("demo/test.npz")["labels"][:3]).all()
    assert Path("fashion.c").exists()


def test_the_page_on_deployment(cli):
    assert run_page("docs/deployment.md", cli)["logits"].shape == (8, 10)
    assert Path("snn.so").exists()


def test_the_script_that_trains_from_pytorch(cli):
    cli("demo", "--save", ".")
    cli("demo", "--save", "demo")
    assert run_page("docs/training.md", cli)["result"]["accuracy"]["4"] > 0.7


@in_ci
@pytest.mark.parametrize("page", ["docs/mcu.md", "docs/bursts.md"])
def test_the_pages_that_use_the_demo(page, cli):
    cli("demo", "--save", "demo")
    run_page(page, cli)
    assert min(na.evaluate("snn.onnx", "demo/test.npz")["accuracy"].values()) > 0.8


def test_every_block_of_the_tutorial(cli, capsys):
    text = (ROOT / "docs/tutorial.md").read_text()
    blocks = blocks_of("docs/tutorial.md")
    assert len(blocks) > 7
    for language, block in blocks:
        if language == "python":
            exec(block, {})
            assert f"`{capsys.readouterr().out.strip()}`" in text
            continue
        if language == "c":
            continue
        command, _, shown = block.partition("\n")
        assert command.startswith("$ na-compile ")
        assert_same(cli(*shlex.split(command)[2:]).output, shown)
    language, block = blocks[-1]
    Path("main.c").write_text(block)
    compiler = need(shutil.which("cc"), "a C compiler")
    subprocess.run([compiler, "-shared", "-fPIC", "main.c", "fashion.c", "-o", "c.so"], check=True)
    classify, images = ctypes.CDLL("./c.so").classify, np.load("test.npz")["images"][:50]
    (logits,) = na.Simulator("integer.onnx").run(images)
    assert [classify(x.astype(np.uint8).tobytes()) for x in images] == logits.argmax(1).tolist()


def test_the_docs_link_only_to_pages_and_headings_that_exist():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if heading:
                titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
                assert heading in anchors, f"{page.name}: {target}#{heading}"
