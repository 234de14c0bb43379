"""CLINC150 with ten examples an intent, by MiniLM with a LoRA adapter and a linear head."""

import collections
import json
import time
from pathlib import Path
from typing import Any

import peft
import torch
import transformers
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from experiments.results.trained.task import Loader, Task, logits_of

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
# Rows of each intent.
TRAINING, HELD_OUT, DEVELOPMENT = 10, 5, 7
TRAINING_BATCH, PREDICTION_BATCH = 32, 64
# Chosen on the development rows.
EPOCHS, RANK, ADAPTED = 3, 8, ["query", "key", "value", "dense"]
ADAPTER_LR, HEAD_LR = 2e-3, 1e-2

Query = list[str]  # the text and its intent


class IntentClassifier(nn.Module):
    def __init__(self, encoder: str, intents: int) -> None:
        super().__init__()
        base = transformers.AutoModel.from_pretrained(encoder, add_pooling_layer=False)
        adapter = peft.LoraConfig(r=RANK, lora_alpha=2 * RANK, target_modules=ADAPTED)
        self.encoder = peft.get_peft_model(base, adapter)
        self.head = nn.Linear(base.config.hidden_size, intents)

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        tokens = self.encoder(input_ids=input_ids, attention_mask=attention_mask).last_hidden_state
        is_token = attention_mask[..., None]
        return self.head((tokens * is_token).sum(1) / is_token.sum(1))


def split(queries: list[Query], per_intent: int) -> tuple[list[Query], list[Query]]:
    """Some random queries of each intent, the same in every run, and the rest."""
    taken, rest, counts = [], [], collections.Counter[str]()
    for row in torch.randperm(len(queries), generator=torch.Generator().manual_seed(0)).tolist():
        intent = queries[row][1]
        counts[intent] += 1
        (taken if counts[intent] <= per_intent else rest).append(queries[row])
    return taken, rest


class Clinc(Task):
    def __init__(self, root: Path, rows: str = "test") -> None:
        self.rows = rows
        data = json.loads((root / "clinc150/data_full.json").read_text("utf-8"))
        intents = sorted({intent for _, intent in data["train"]})
        self._labels = {intent: label for label, intent in enumerate(intents)}
        self._tokenizer = transformers.AutoTokenizer.from_pretrained(ENCODER)

        examples = self._examples(split(data["train"], TRAINING)[0])
        self.train = DataLoader(examples, TRAINING_BATCH, shuffle=True, collate_fn=self._padded)
        held_out, others = split(data["val"], HELD_OUT)
        if rows == "test":
            familiar, unfamiliar = data["test"], data["oos_test"]
        else:
            familiar = split(others, DEVELOPMENT)[0]
            unfamiliar = data["oos_val"] + data["oos_train"]
        self.held_out, self.familiar, self.unfamiliar = (
            self._by_length(self._examples(queries)) for queries in (held_out, familiar, unfamiliar)
        )

    def _examples(self, queries: list[Query]) -> list[dict[str, Any]]:
        tokens = self._tokenizer([text for text, _ in queries])["input_ids"]
        return [
            {"input_ids": ids, "labels": self._labels.get(intent, 0)}
            for ids, (_, intent) in zip(tokens, queries, strict=True)
        ]

    def _padded(self, examples: list[dict[str, Any]]) -> dict[str, Tensor]:
        return dict(self._tokenizer.pad(examples, return_tensors="pt"))

    def _by_length(self, examples: list[dict[str, Any]]) -> Loader:
        """Batches of about equally long queries, which need little padding."""
        examples = sorted(examples, key=lambda example: len(example["input_ids"]))
        return DataLoader(examples, PREDICTION_BATCH, collate_fn=self._padded)

    def network(self) -> nn.Module:
        return IntentClassifier(ENCODER, len(self._labels))

    def trained_network(self, seed: int) -> tuple[nn.Module, float]:
        torch.manual_seed(seed)
        network, start = self.network(), time.process_time()
        adapter = [param for param in network.encoder.parameters() if param.requires_grad]
        optimizer = torch.optim.AdamW(
            [{"params": adapter}, {"params": network.head.parameters(), "lr": HEAD_LR}], ADAPTER_LR
        )
        steps = EPOCHS * len(self.train)
        schedule = transformers.get_linear_schedule_with_warmup(optimizer, steps // 10, steps)
        network.train()
        for _ in range(EPOCHS):
            for batch in self.train:
                optimizer.zero_grad()
                F.cross_entropy(logits_of(network, batch), batch["labels"]).backward()
                optimizer.step()
                schedule.step()
        return network, time.process_time() - start
