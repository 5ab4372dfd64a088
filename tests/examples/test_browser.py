"""The report and the deployment examples, the pages in headless Chromium."""

import functools
import http.server
import os
import runpy
import shutil
import threading
from pathlib import Path

import numpy as np
import onnx
import pytest
from conftest import ROOT, SHARED, need, needs_shared
from nets import Net, assert_agree, relu, run_bare, small_model
from PIL import Image
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

import na_compiler as na
from na_compiler import demo

WEB = ROOT / "examples/web"
EVIL = "<script>document.title='run'</script><img src=x>"


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    need(chromium and driver, "chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync disable-dev-shm-usage window-size=1100,900"
    )
    for flag in flags.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def text_of(browser, path):
    browser.get(Path(path).resolve().as_uri())
    assert browser.get_log("browser") == []
    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth > 0)")
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return document.body.scrollWidth <= window.innerWidth")
    return browser.find_element("tag name", "body").text


def test_a_report_shows_names_as_text_and_the_accuracy_of_eval(browser, cli):
    source, feeds = small_model(lambda n, x: n.quant(x, name=EVIL + x)), Net().feeds(60)
    onnx.save(source, "model.onnx")
    np.savez("data.npz", **feeds, labels=run_bare(source, feeds)[0].argmax(1))
    cli("model.onnx", "-o", "snn.onnx", "-T", 3, "--correction", "exact")
    cli("report", "snn.onnx", "data.npz", "-o", "r.html", "--ann", "model.onnx")
    text = text_of(browser, "r.html")
    assert EVIL in text and browser.title != "run"
    accuracy = na.evaluate("snn.onnx", "data.npz", [1, 2, 3])["accuracy"]
    assert f"1 3 {accuracy['1']:.2%}" in text
    # The labels are the ANN's answers, and at T = p the exact network is the ANN.
    assert accuracy["3"] == 1
    enough = int(min(t for t in accuracy if accuracy[t] >= 0.99))
    assert f"T = {enough}, with a latency of {3 * enough} steps, is the smallest" in text
    errors = browser.execute_script(
        "return [...document.querySelectorAll('.name')].map(c => "
        "c.parentNode.lastChild.textContent)"
    )
    assert errors == ["error", "0.00%", "0.00%"]


def test_a_report_of_150_layers_without_labels_or_ann(browser, tmp_path):
    net = Net((6,))
    x = net.quant(net.dense("x", 6, 6))
    for _ in range(149):
        x = net.quant(net.op("Add", net.op("Mul", net.dense(x, 6, 6), 0.1), x))
    na.write_report(
        na.compile(net.model(net.dense(x, 6, 3)), 8),
        net.feeds(),
        tmp_path / "r.html",
        timesteps=[1, 8],
    )
    assert "agreement with T = 8" in text_of(browser, tmp_path / "r.html")
    assert len(browser.find_elements("css selector", "td.name")) == 150


def test_a_report_of_a_calibrated_model_that_is_no_classifier(browser, tmp_path):
    net = Net()
    source = net.model(net.conv(relu(net, net.conv("x", 3, 4)), 4, 2))
    na.write_report(
        na.compile(source, calibrate=net.feeds()), net.feeds(), tmp_path / "r.html", ann=source
    )
    assert "similarity" in text_of(browser, tmp_path / "r.html")


@needs_shared
def test_the_report_of_resnet20(browser, cli):
    source = SHARED / "models/resnet20-qat-noisy.onnx"
    cli(source, "-o", "snn.onnx")
    cli(
        "report",
        "snn.onnx",
        SHARED / "data/cifar10-test.npz",
        "-o",
        "r.html",
        "--ann",
        source,
        "--limit",
        8,
        "-T",
        "1,4",
    )
    assert "19 spiking layers" in text_of(browser, "r.html")


def test_the_python_example(tmp_path):
    snn, images = na.compile(demo.MODEL, form="step"), np.load(demo.DATA)["images"][:20].astype("f")
    na.save(snn, tmp_path / "step.onnx")
    answers = runpy.run_path(str(ROOT / "examples/clients/client.py"))["settle"](
        tmp_path / "step.onnx", images, 5
    )
    assert_agree(answers, na.Simulator(snn).record(images, 5).outputs[0])


def test_the_web_example_gives_the_outputs_of_python(browser, tmp_path):
    need((WEB / "node_modules").is_dir(), "`npm install` in examples/web")
    for entry in WEB.iterdir():
        if entry.name != "step.onnx":
            (tmp_path / entry.name).symlink_to(entry)
    snn, image = na.compile(demo.MODEL, form="step"), np.load(demo.DATA)["images"][0]
    na.save(snn, tmp_path / "step.onnx")
    Image.fromarray(image[0]).save(tmp_path / "boot.png")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            browser.get(f"http://127.0.0.1:{server.server_port}/")
            status, wait = browser.find_element("id", "status"), WebDriverWait(browser, 90)
            wait.until(lambda _: status.text == "Ready.")
            browser.find_element("id", "file").send_keys(str(tmp_path / "boot.png"))
            wait.until(lambda _: status.text == "Step 16 of 16: boot")
        finally:
            server.shutdown()
    wanted = na.Simulator(snn).record(image, 16).outputs[0][:, 0]
    np.testing.assert_allclose(browser.execute_script("return window.answers"), wanted, atol=1e-3)
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
