"""Training frameworks, with only the optimizer changed."""

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

from tests.helpers import assert_near
from tests.integration import shards
from tests.integration.test_distributed import launch
from torch_gn import RGGN


@pytest.fixture
def digits():
    x, y = load_digits(return_X_y=True)
    order = torch.randperm(len(x))
    return torch.tensor(x / 16).float()[order], torch.tensor(y)[order]


def classifier():
    return nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Dropout(0.1), nn.Linear(64, 10))


def test_skorch_classifies_digits(digits):
    from skorch import NeuralNetClassifier

    x, y = digits
    net = NeuralNetClassifier(
        classifier(), criterion=nn.CrossEntropyLoss, optimizer=RGGN, verbose=0
    )
    assert net.fit(x[:1500], y[:1500]).score(x[1500:], y[1500:]) > 0.95


def test_ignite_classifies_digits(digits):
    from ignite.engine import create_supervised_trainer

    (x, y), model = digits, classifier()
    trainer = create_supervised_trainer(model, RGGN(model.parameters()), nn.CrossEntropyLoss())
    trainer.run(list(zip(x[:1500].split(64), y[:1500].split(64), strict=True)), max_epochs=6)
    assert (model.eval()(x[1500:]).argmax(1) == y[1500:]).float().mean() > 0.95


def test_the_hugging_face_trainer_fine_tunes_and_resumes():
    import transformers as hf

    name = "sentence-transformers/all-MiniLM-L6-v2"
    tokenizer = hf.AutoTokenizer.from_pretrained(name)
    words = [
        """great superb lovely fine charming clever moving brilliant wonderful excellent delightful
        good marvellous splendid enjoyable beautiful""".split(),
        """awful dull boring poor clumsy stupid tedious dreadful terrible horrible bad bland
        mediocre lousy annoying disappointing""".split(),
    ]

    def reviews(part):
        return [
            {**tokenizer(f"The {thing} was {word}."), "label": label}
            for thing in ("film", "book", "meal", "play")
            for label in (0, 1)
            for word in words[label][part]
        ]

    def trainer():
        model = hf.AutoModelForSequenceClassification.from_pretrained(name, num_labels=2)
        arguments = hf.TrainingArguments(
            "run", num_train_epochs=4, save_steps=20, report_to=[], use_cpu=True, disable_tqdm=True
        )
        return hf.Trainer(
            model,
            arguments,
            train_dataset=reviews(slice(6)),
            processing_class=tokenizer,
            optimizers=(RGGN(model.parameters()), None),
        )

    first, second = trainer(), trainer()
    first.train()
    for part in (slice(6), slice(6, None)):  # Its own words, and twenty that it has not seen
        result = first.predict(reviews(part))
        assert (result.predictions.argmax(1) == result.label_ids).mean() > 0.8
    second.train(resume_from_checkpoint="run/checkpoint-20")
    assert torch.allclose(second.model.classifier.weight, first.model.classifier.weight, atol=1e-5)


@pytest.fixture(scope="module")
def sharded(tmp_path_factory):
    return launch("tests.libraries.sharded", 2, tmp_path_factory.mktemp("sharded"))[1]


def test_accelerate_shards_the_model_and_resumes(sharded):
    torch.set_default_dtype(torch.float64)
    model = shards.network()
    expected = shards.train(model, shards.build(model.parameters()), range(30))
    assert_near(sharded["accelerate"], expected, 1e-7)


@pytest.mark.parametrize("kind", ["SHARDED_STATE_DICT", "FULL_STATE_DICT"])
def test_the_trainer_resumes_a_sharded_run_exactly(sharded, kind):
    unbroken, resumed, start = sharded["trainer", kind]
    assert torch.equal(unbroken, resumed)
    assert not torch.equal(unbroken, start)


@pytest.mark.parametrize("stage", [1, 2, 3])
def test_deepspeeds_zero_is_refused_with_the_remedy(sharded, stage):
    assert "fully_shard" in sharded["deepspeed", stage]
