"""The path of the module that a node came from, where the exporter kept it."""

from __future__ import annotations

import re

import onnx

NAME_SCOPES = "pkg.torch.onnx.name_scopes"


def module_path(node: onnx.NodeProto) -> str:
    """The path of the node's module, such as layer1.0.conv1, or an empty string."""
    listed = next((entry.value for entry in node.metadata_props if entry.key == NAME_SCOPES), "")
    paths = re.findall(r"'([^']*)'", listed)
    return str(paths[-2]) if len(paths) > 1 else ""
