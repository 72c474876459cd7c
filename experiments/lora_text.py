"""Fine-tunes DistilBERT with LoRA and AdamW on reviews at four sites. It needs `pip install transformers peft`.

The reviews are made up here. Those of the test set use words of praise and blame that no site has seen, so only
what the model knew before can get them right.
"""

import argparse
import random
from collections.abc import Sequence

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForSequenceClassification, AutoTokenizer, DataCollatorWithPadding

import fedpd

THINGS = ["film", "book", "meal", "hotel", "concert", "service", "trip", "lecture"]
BLAME = ["bad", "dull", "awful", "poor", "boring", "weak", "horrible", "mediocre", "dreadful", "useless", "tedious"]
PRAISE = [
    "good",
    "great",
    "lovely",
    "fine",
    "superb",
    "pleasant",
    "wonderful",
    "excellent",
    "brilliant",
    "charming",
    "fun",
]
FORMS = [
    "the {} was {}.",
    "all in all i found the {} rather {}.",
    "we agreed that this {} is {}.",
    "that {} felt {} to me.",
]


def reviews(count: int, seed: int, words: Sequence[int]) -> list[tuple[str, int]]:
    rng, labels = random.Random(seed), [k % 2 for k in range(count)]
    said = [(BLAME, PRAISE)[label][rng.choice(words) % len(PRAISE)] for label in labels]
    return [(rng.choice(FORMS).format(rng.choice(THINGS), word), y) for word, y in zip(said, labels, strict=True)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilbert-base-uncased", help="a name on the hub, or a folder")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--out", default="runs/lora_text")
    given = parser.parse_args(arguments)

    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(given.model)
    model = AutoModelForSequenceClassification.from_pretrained(given.model, num_labels=2)
    model = get_peft_model(model, LoraConfig(task_type="SEQ_CLS", r=8, target_modules=["q_lin", "v_lin"])).train()

    def tokenized(rows: list[tuple[str, int]]) -> list[dict]:
        return [{**tokenizer(text, return_token_type_ids=False), "labels": label} for text, label in rows]

    sites = [tokenized(reviews(64, site, range(site, site + 3))) for site in range(4)]
    test = tokenized(reviews(200, 9, range(6, 11)))
    task = fedpd.neural(model, None, sites, test=test, collate=DataCollatorWithPadding(tokenizer), trained_only=True)
    method = {"name": "fedavg", "optimizer": "adamw", "step_size": 1e-3, "batch_size": 16, "local_epochs": 1, "clip": 1}

    def show(row: dict, state: dict) -> None:
        print(f"round {row['round']}: test accuracy {row['test_accuracy']:.3f}")

    result = fedpd.solve(task, "star", method, rounds=given.rounds, out=given.out, callback=show)
    model.load_state_dict(result.model, strict=False)
    sent, size = result.communication["bytes"] / 1e6, (result.out / "model.pt").stat().st_size / 1e6
    print(f"{sent:.0f} MB were sent. The trained weights take {size:.1f} MB in {result.out}/model.pt")


if __name__ == "__main__":
    main()
