"""A tiny model for each kind of head, with eight rows of data."""

from functools import partial

import torch
import transformers as t
from torch import nn
from torch.nn import functional

SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "intermediate_size": 8, "num_attention_heads": 1}
TEXT = SIZES | {"vocab_size": 20, "pad_token_id": 0, "initializer_range": 0.3}
STILL = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}


def bert(kind, **options):
    return kind(t.BertConfig(**TEXT, **STILL, **options))


class Own(nn.Module):
    """Returns a tuple, and has no config."""

    def __init__(self, loss, outputs):
        super().__init__()
        self.layer, self.loss = nn.Linear(3, outputs), loss

    def forward(self, features, labels):
        logits = self.layer(features)
        return self.loss(logits, labels), logits


class Fused(t.LlamaForCausalLM):
    def forward(self, input_ids, attention_mask, labels):
        return {"loss": super().forward(input_ids, attention_mask, labels=labels).loss}


def speech(reduction):
    layers = {"conv_dim": (4,), "conv_stride": (2,), "conv_kernel": (2,), "layerdrop": 0.0}
    layers |= {"num_conv_pos_embeddings": 2, "num_conv_pos_embedding_groups": 1}
    places = ("hidden", "activation", "attention", "final")
    still = {f"{place}_dropout": 0.0 for place in places} | {"apply_spec_augment": False}
    config = t.Wav2Vec2Config(**TEXT, **layers, **still, ctc_loss_reduction=reduction)
    return t.Wav2Vec2ForCTC(config)


def segmenter():
    sizes = {"depths": [1], "sr_ratios": [1], "hidden_sizes": [8], "patch_sizes": [3]}
    sizes |= {
        "strides": [2],
        "num_attention_heads": [1],
        "mlp_ratios": [1],
        "num_encoder_blocks": 1,
    }
    still = {"classifier_dropout_prob": 0.0, "drop_path_rate": 0.0, "decoder_hidden_size": 4}
    model = t.SegformerForSemanticSegmentation(t.SegformerConfig(**sizes, **still, num_labels=3))
    model.decode_head.batch_norm = nn.Identity()  # with which no micro-batches could add up
    return model


def tokens(row, high=20):
    return torch.randint(1, high, (3 + row % 5,))


def text(row):
    ids = tokens(row)
    return {"input_ids": ids, "attention_mask": torch.ones_like(ids)}


def causal(row):
    return (found := text(row)) | {"labels": found["input_ids"]}


def masked(row):
    found = causal(row)
    return found | {"labels": found["labels"].masked_fill(torch.arange(3 + row % 5) % 2 > 0, -100)}


def labelled(label, inputs=text):
    return lambda row: inputs(row) | {"labels": torch.as_tensor(label(row))}


def features(_):
    return {"features": torch.randn(3)}


def image(_):
    return {"pixel_values": torch.randn(3, 8, 8)}


def sound(_):
    return {"input_values": torch.randn(40)}


def span(row):
    return text(row) | {"start_positions": torch.tensor(row % 2), "end_positions": torch.tensor(2)}


def pixels(row):
    return torch.randint(3, (8, 8)).masked_fill(torch.rand(8, 8) < row / 10, 255)


T5 = {"vocab_size": 20, "d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 1}
CLASSES = labelled(lambda row: row % 3)
classifier = partial(bert, t.BertForSequenceClassification)

HEADS = {
    "causal": (lambda: t.LlamaForCausalLM(t.LlamaConfig(**TEXT)), causal),
    "fused": (lambda: Fused(t.LlamaConfig(**TEXT)), causal),
    "masked": (partial(bert, t.BertForMaskedLM), masked),
    "sequence to sequence": (
        lambda: t.T5ForConditionalGeneration(
            t.T5Config(**T5, dropout_rate=0.0, decoder_start_token_id=0)
        ),
        labelled(lambda row: tokens(2 * row)),
    ),
    "token classes": (
        partial(bert, t.BertForTokenClassification, num_labels=3),
        labelled(lambda row: tokens(row, 3)),
    ),
    "classes": (partial(classifier, num_labels=3), CLASSES),
    "classes as a tuple": (partial(classifier, num_labels=3, return_dict=False), CLASSES),
    "several labels": (
        partial(classifier, num_labels=3),
        labelled(lambda _: torch.rand(3).round()),
    ),
    "regression": (partial(classifier, num_labels=1), labelled(lambda row: row / 4)),
    "soft labels": (
        lambda: Own(functional.cross_entropy, 3),
        labelled(lambda _: torch.randn(3).softmax(0), features),
    ),
    "absolute errors": (
        lambda: Own(functional.l1_loss, 1),
        labelled(lambda _: torch.randn(1), features),
    ),
    "multiple choice": (
        partial(bert, t.BertForMultipleChoice),
        labelled(lambda row: row % 2, lambda _: {"input_ids": torch.randint(1, 20, (2, 4))}),
    ),
    "question answering": (partial(bert, t.BertForQuestionAnswering), span),
    "images": (
        lambda: t.ViTForImageClassification(
            t.ViTConfig(**SIZES, image_size=8, patch_size=4, num_labels=3)
        ),
        labelled(lambda row: row % 3, image),
    ),
    "segmentation": (segmenter, labelled(pixels, image)),
    "speech": (partial(speech, "mean"), labelled(tokens, sound)),
    "speech, summed": (partial(speech, "sum"), labelled(tokens, sound)),
}


def collate(rows):
    """Pads to one length, so that no loss depends on the other rows."""

    def padded(key, value):
        fill = -100 if key == "labels" else 0
        is_text = value.ndim == 1 and not value.is_floating_point()
        return functional.pad(value, (0, 7 - len(value)), value=fill) if is_text else value

    return {key: torch.stack([padded(key, row[key]) for row in rows]) for key in rows[0]}


def start(head, groups="a"):
    """Return the model and the rows, whose groups take turns."""
    torch.manual_seed(0)
    model, row_of = HEADS[head]
    return model(), [row_of(row) | {"kind": groups[row % len(groups)]} for row in range(8)]
