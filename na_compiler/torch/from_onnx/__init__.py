"""An ONNX model as a module that can be trained, and the way back."""
