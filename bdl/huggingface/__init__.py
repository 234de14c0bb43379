"""A callback for the `Trainer` of Hugging Face. It needs the `huggingface` extra."""

from importlib.util import find_spec as _find_spec

if _find_spec("transformers") is None:
    raise ModuleNotFoundError(
        "bdl.huggingface needs transformers, peft and accelerate: install bdl with its huggingface "
        'extra, as in pip install ".[huggingface]"',
        name="transformers",
    )

from bdl.huggingface._collect import CollectSamples

__all__ = ["CollectSamples"]
