"""Lines the labels of a Hugging Face language model up with its logits."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from bdl._nested import tensors_in
from bdl._outputs import IGNORED_LABEL


def is_causal(output: Any) -> bool:
    return "CausalLMOutput" in type(output).__name__


def refuse_if_causal(output: Any, example: str) -> None:
    """Targets may have been shifted already or not, and a wrong guess would not show."""
    if is_causal(output):
        raise ValueError(
            "this output predicts each next token, so say which targets go with it: for labels "
            f"that repeat the inputs, {example}(output.logits[:, :-1], labels[:, 1:])"
        )


def repeat_inputs(labels: Tensor, inputs: Any) -> bool:
    """Whether the labels are the input tokens themselves, still to be shifted by one."""
    candidates = (tensor for tensor in tensors_in(inputs) if tensor.shape == labels.shape)
    return any(((labels == tokens) | (labels == IGNORED_LABEL)).all() for tokens in candidates)


def shifted(labels: Tensor, logits: Tensor, ignore_index: int) -> Tensor:
    """The label that each position predicts. A learned prompt adds positions in front."""
    prompt = logits.shape[-2] - labels.shape[-1]
    return F.pad(labels, (max(prompt, 0), 1), value=ignore_index)[..., 1:]


def loss_shifts(output: Any, labels: Tensor) -> bool:
    """Whether the model's own loss did. Decoders taken from encoder-decoders expect it done."""
    if output.loss is None or output.logits.shape[:-1] != labels.shape:
        return True
    options = shifted(labels, output.logits, IGNORED_LABEL), labels
    logits = output.logits.flatten(0, -2).float()
    later, same = ((F.cross_entropy(logits, t.flatten()) - output.loss).abs() for t in options)
    return not same < later
