"""Run a spiking network with ONNX Runtime alone.

    python client.py snn.onnx batch.npy            # one call
    python client.py fast.onnx batch.npy ./snn.so  # one call, with the library
    python client.py step.onnx batch.npy 8         # the step form, for 8 steps

The model has one input and one output.
"""

import sys

import numpy as np
import onnxruntime


def call(path: str, batch: np.ndarray, library: str = "") -> np.ndarray:
    options = onnxruntime.SessionOptions()
    if library:
        options.register_custom_ops_library(library)
    session = onnxruntime.InferenceSession(path, options)
    return session.run(None, {session.get_inputs()[0].name: batch})[0]


def settle(path: str, batch: np.ndarray, timesteps: int) -> list[np.ndarray]:
    """The output after each step."""
    session = onnxruntime.InferenceSession(path)
    data, *ports = session.get_inputs()
    # All state starts as zeros. A free dimension may be 1, which broadcasts.
    state = {
        port.name: np.zeros(
            [size if isinstance(size, int) else 1 for size in port.shape],
            np.int64 if port.type == "tensor(int64)" else np.float32,
        )
        for port in ports
    }
    answers = []
    for _ in range(timesteps):
        answer, *following = session.run(None, {data.name: batch, **state})
        state = dict(zip(state, following, strict=True))
        answers.append(answer)
    return answers


if __name__ == "__main__":
    model, batch, extra = sys.argv[1], np.load(sys.argv[2]), "".join(sys.argv[3:])
    answers = settle(model, batch, int(extra)) if extra.isdecimal() else [call(model, batch, extra)]
    for scores in answers:
        print(*scores.ravel())
