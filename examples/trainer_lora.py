"""Fine-tunes MiniLM with LoRA in the Hugging Face Trainer: which module is a line of code from?"""

import argparse
import random
import sysconfig
import tempfile
from pathlib import Path

import peft
import torch
import transformers

from torch_gn import RGGN

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
MODULES = ["argparse", "difflib", "imaplib", "pickle", "statistics", "tarfile", "threading"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--baseline", action="store_true", help="use AdamW")
baseline = parser.parse_args().baseline

transformers.set_seed(0)
tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
samples = []
for label, module in enumerate(MODULES):
    source = Path(sysconfig.get_path("stdlib"), f"{module}.py").read_text(encoding="utf-8")
    lines = sorted({line.strip() for line in source.splitlines() if len(line.strip()) > 30})
    for line in random.sample(lines, 300):
        samples.append({**tokenizer(line, truncation=True, max_length=20), "label": label})
random.shuffle(samples)

base = transformers.AutoModelForSequenceClassification.from_pretrained(
    MODEL, num_labels=len(MODULES)
)
model = peft.get_peft_model(base, peft.LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16))

optimizer = torch.optim.AdamW(model.parameters(), 1e-3) if baseline else RGGN(model.parameters())

with tempfile.TemporaryDirectory() as folder:
    arguments = transformers.TrainingArguments(
        folder, num_train_epochs=1, per_device_train_batch_size=16, report_to=[]
    )
    trainer = transformers.Trainer(
        model,
        arguments,
        train_dataset=samples[400:],
        eval_dataset=samples[:400],
        processing_class=tokenizer,
        optimizers=(optimizer, None),
    )
    trainer.train()
    print(f"held-out loss: {trainer.evaluate()['eval_loss']:.3g}")
