"""Outputs that are not one softmax, scored against closed forms."""

import numpy as np
import onnx
import pytest
from nets import Net, relu, run_bare, small_model
from transformer import padded_tokens, transformer

import na_compiler as na
from na_compiler.torch import train


def regressor(outputs=1, head="Identity"):
    net = Net((6,))
    return net.model(
        net.op(head, net.dense(net.op("Relu", net.dense("x", 6, 24)), 24, outputs))
    ), net.feeds(200)


@pytest.mark.parametrize(("head", "threshold"), [("Sigmoid", 0.5), ("Identity", 0)])
def test_a_single_score_is_two_classes(head, threshold):
    model, feeds = regressor(head=head)
    labels = (run_bare(model, feeds)[0][:, 0] > threshold) ^ (np.arange(200) < 20)
    assert 0.1 < labels.mean() < 0.9
    for given in (labels, np.array(["no", "yes"])[labels.astype(int)]):
        result = na.evaluate(model, feeds, labels=given)
        assert result["accuracy"] == {"ann": 0.9}
        assert result["interval"]["ann"] == pytest.approx([0.8506, 0.9343], abs=1e-4)


@pytest.mark.parametrize("outputs", [1, 3])
def test_regression_has_an_error_and_never_a_class_agreement(outputs, cli):
    model, feeds = regressor(outputs)
    onnx.save(model, "model.onnx")
    np.savez("data.npz", **feeds, y=run_bare(model, feeds)[0] + np.tile([[0.3], [-0.4]], (100, 1)))
    error = na.evaluate(model, "data.npz")["error"]["ann"]
    assert (error["rmse"], error["mae"]) == pytest.approx((0.125**0.5, 0.35))
    said = cli("model.onnx", "-o", "snn.onnx", "--calibrate", "data.npz").stdout
    said += cli("eval", "snn.onnx", "data.npz", "--ann", "model.onnx").stdout
    said += cli("train", "model.onnx", "data.npz", "-o", "qat.onnx", "--epochs", 1).stderr
    cli("report", "snn.onnx", "data.npz", "-o", "report.html", "-T", 1)
    assert "RMS error" in said and "on 4 samples" in said
    assert not any(word in said for word in ("agreement", "same class", "top-1"))


def test_training_lowers_a_regression_error():
    model, feeds = regressor()
    targets = feeds["x"][:, 0] * 0.5 + 0.1
    trained = train(model, (feeds["x"], targets), levels=15, epochs=30, distill=0, batch_size=32)
    assert na.evaluate(trained, feeds, labels=targets)["error"]["ann"]["rmse"] < 0.15


def test_an_image_as_the_output_and_a_class_for_each_pixel():
    net = Net()
    model, feeds = net.model(net.conv(net.op("Relu", net.conv("x", 3, 4)), 4, 5)), net.feeds(32)
    (y,) = run_bare(model, feeds)
    assert na.evaluate(model, feeds, labels=2 * y)["error"]["ann"]["relative"] == pytest.approx(0.5)
    labels = np.where(np.arange(8) < 2, 255, y.argmax(1))
    assert na.evaluate(model, feeds, labels=labels)["accuracy"] == {"ann": 1}
    trained = train(model, feeds, labels=labels, levels=15, epochs=2, lr=0.002)
    assert na.evaluate(trained, feeds, labels=labels)["accuracy"]["ann"] > 0.7


def test_a_language_model_has_token_accuracy_and_perplexity():
    model, feeds = transformer("plain"), padded_tokens(20, 9)
    scores = run_bare(model, feeds)[0][:, :-1].astype(float)
    following, real = feeds["input_ids"][:, 1:], feeds["attention_mask"][:, 1:] == 1
    chosen = np.take_along_axis(scores, following[..., None], 2)[..., 0]
    perplexity = np.exp((np.logaddexp.reduce(scores, 2) - chosen)[real].mean())
    for labels in (None, np.where(feeds["attention_mask"], feeds["input_ids"], -100)):
        result = na.evaluate(model, feeds, labels=labels)
        assert result["perplexity"]["ann"] == pytest.approx(perplexity, 1e-4)
        assert result["accuracy"]["ann"] == (scores.argmax(2) == following)[real].mean()


def test_against_the_source_without_labels():
    model, feeds = small_model(), Net().feeds(100)
    snn = na.compile(model, 2)
    ours, theirs = (run_bare(m, feeds)[0] for m in (snn, model))
    result = na.evaluate(snn, feeds, ann=model)
    assert result["agreement"]["2"] == pytest.approx(
        (ours.argmax(1) == theirs.argmax(1)).mean(), abs=0.02
    )


@pytest.mark.parametrize("scale", [1 / 255, 255])
def test_data_on_the_wrong_scale_is_noticed_when_fitting_and_scoring(scale):
    model, feeds = small_model(relu), Net().feeds(64)
    wrong = {"x": feeds["x"] * np.float32(scale), "y": np.arange(64) % 4}
    for work in (
        lambda: na.compile(model, calibrate=wrong),
        lambda: na.compile(model, 8, calibrate=wrong, coding="graded"),
        lambda: train(model, wrong, epochs=1),
        lambda: na.evaluate(model, wrong),
    ):
        with pytest.warns(na.ConversionWarning, match="--divide"):
            work()
