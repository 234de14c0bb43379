"""The entries of a state dict that are not plain tensors, as JSON text and with no pickle."""

import base64
import json
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset, "Size": torch.Size}
_SPARSE_LAYOUTS = {str(layout): layout for layout in (torch.sparse_csr, torch.sparse_csc)}


def is_plain_tensor(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout is torch.strided and not value.is_quantized


def to_text(value: Any) -> str:
    """Raises `TypeError` if only a pickle could hold the value."""
    return json.dumps(_encode(value))


def from_text(text: str) -> Any:
    return json.loads(text, object_hook=_decode)


def _encode(value: Any) -> Any:
    """Every JSON object is a tag and its content, since JSON's own would lose the keys' types."""
    if isinstance(value, np.ndarray | np.generic):
        tensor = torch.from_numpy(np.array(value))
        return {"array" if isinstance(value, np.ndarray) else "scalar": _encode(tensor)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return [_encode(item) for item in value]
    if type(value) in _COLLECTIONS.values():
        return {type(value).__name__: [_encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, bytes):
        return {"bytes": base64.b64encode(value).decode()}
    if is_plain_tensor(value):
        return {"tensor": _encode(safetensors.torch.save({"": value.detach().cpu().contiguous()}))}
    if isinstance(value, Tensor) and not value.is_quantized:
        entries = value.detach().to_sparse_coo().coalesce()
        parts = [entries.indices(), entries.values(), value.shape, str(value.layout)]
        return {"sparse": _encode(parts)}
    raise TypeError(f"it holds a {type(value).__name__}")


def _decode(tagged: dict[str, Any]) -> Any:
    ((tag, content),) = tagged.items()
    match tag:
        case "dict":
            return dict(content)
        case "bytes":
            return base64.b64decode(content)
        case "tensor":
            return safetensors.torch.load(content)[""]
        case "array":
            return content.numpy()
        case "scalar":
            return content.numpy()[()]
        case "sparse":
            *parts, layout = content
            tensor = torch.sparse_coo_tensor(*parts, check_invariants=True).coalesce()
            return tensor.to_sparse(layout=_SPARSE_LAYOUTS.get(layout, torch.sparse_coo))
    return _COLLECTIONS[tag](content)
