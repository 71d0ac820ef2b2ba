"""Tiny random models under the ready-made trainers, for one process or several."""

import datasets
import peft
import tokenizers
import torch
import transformers
import trl

from hibsa_torch.stacks.huggingface import RobustTrainer
from hibsa_torch.stacks.trl import RobustSFTTrainer

_generator = torch.Generator().manual_seed(0)
TEXTS = [
    {"input_ids": torch.randint(1, 5 if i % 3 else 20, (3 + i % 4,), generator=_generator).tolist()}
    | {"source": "plain" if i % 3 else "rich"}
    for i in range(47)
]
TOKENIZER = transformers.PreTrainedTokenizerFast(
    tokenizer_object=tokenizers.Tokenizer(
        tokenizers.models.WordLevel({f"{i}": i for i in range(20)}, "0")
    ),
    pad_token="0",
    eos_token="0",
)


def model_for(kind, lora=False):
    torch.manual_seed(0)
    sizes = {"vocab_size": 20, "hidden_size": 8, "num_hidden_layers": 1, "intermediate_size": 8}
    config = transformers.LlamaConfig(**sizes, num_attention_heads=1, pad_token_id=0, num_labels=3)
    classify = kind == "classes"
    model = (
        transformers.LlamaForSequenceClassification if classify else transformers.LlamaForCausalLM
    )
    adapters = peft.LoraConfig(task_type="SEQ_CLS" if classify else "CAUSAL_LM", r=2)
    return peft.get_peft_model(model(config), adapters) if lora else model(config)


def rows_for(kind):
    if kind == "classes":
        return [row | {"label": row["input_ids"][0] % 3} for row in TEXTS]
    return datasets.Dataset.from_list(TEXTS)


def trainer_for(kind, folder, lora=False, arguments=None, **options):
    """The kinds are "classes", "padded", "flattened", "sft" and "packed"."""
    settings = {"output_dir": folder, "use_cpu": True, "disable_tqdm": True, "report_to": []}
    settings |= {"per_device_train_batch_size": 4, "per_device_eval_batch_size": 5, "bf16": False}
    settings |= {"learning_rate": 0.03, "num_train_epochs": 2, "save_steps": 1, "logging_steps": 2}
    settings |= {"gradient_accumulation_steps": 2} | (arguments or {})
    data = {"train_dataset": rows_for(kind), "eval_dataset": rows_for(kind)}
    options = data | {"group_column": "source", "processing_class": TOKENIZER} | options
    if kind in ("sft", "packed"):
        config = trl.SFTConfig(**settings, packing=kind == "packed", max_length=12)
        return RobustSFTTrainer(model_for(kind, lora), config, **options)
    collator = {
        "classes": None,
        "padded": transformers.DataCollatorForLanguageModeling(TOKENIZER, mlm=False),
        "flattened": transformers.DataCollatorWithFlattening(),
    }[kind]
    config = transformers.TrainingArguments(**settings)
    return RobustTrainer(model_for(kind, lora), config, data_collator=collator, **options)


def trained(trainer, resume=None):
    trainer.train(resume)
    params = [param.detach().flatten() for param in trainer.model.parameters()]
    return torch.cat([*params, trainer.robust.weights])


def token_losses(model, row):
    tokens = torch.tensor(row["input_ids"])
    logits = model(tokens[None]).logits[0, :-1]
    return torch.nn.functional.cross_entropy(logits, tokens[1:], reduction="none")


def losses_by_hand(model, kind, rows):
    """Each row alone, with no padding."""
    if kind != "classes":
        return [token_losses(model, row) for row in rows]
    logits = [model(torch.tensor([row["input_ids"]])).logits for row in rows]
    return [-part.log_softmax(1)[:, row["label"]] for part, row in zip(logits, rows, strict=True)]


@torch.no_grad()
def means_by_hand(model, kind):
    rows = list(rows_for(kind))
    parts = {name: [row for row in rows if row["source"] == name] for name in ("plain", "rich")}
    return [torch.cat(losses_by_hand(model, kind, part)).mean().item() for part in parts.values()]
