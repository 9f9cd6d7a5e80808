import functools
import importlib
import sys
import types

import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from torch.utils.data import DataLoader, TensorDataset

from tests.contract.common import OPTIMIZERS, regression
from tests.helpers import assert_near, flat, mlp
from torch_gn import GRLM, RGGN
from torch_gn.lightning import GaussNewtonCallback, SwitchOptimizerCallback

FOUR = {name: OPTIMIZERS[name] for name in ("rggn", "grlm", "prox-linear", "alm")}
four = pytest.mark.parametrize("build", FOUR.values(), ids=FOUR)
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|smaller than the logging|exists and is not empty)"
)


@pytest.fixture(params=["lightning.pytorch", "pytorch_lightning"])
def either(request):
    return importlib.import_module(request.param)


@pytest.fixture
def pl():
    return importlib.import_module("lightning.pytorch")


def module_for(pl, build, manual=False, schedule=False):
    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.error = regression()[0], torchmetrics.MeanSquaredError()
            self.automatic_optimization = not manual

        def loss(self, batch):
            output = self.net(batch[0])
            loss = F.mse_loss(output, batch[1])
            self.error(output, batch[1])
            self.log("loss", loss, on_epoch=True)
            return loss

        def training_step(self, batch, _):
            if not manual:
                return self.loss(batch)

            def closure():
                self.optimizers().zero_grad()
                loss = self.loss(batch)
                self.manual_backward(loss)
                return loss

            return self.optimizers().step(closure=closure)

        def configure_optimizers(self):
            optimizer = build(self.parameters())
            if not schedule:
                return optimizer
            return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)]

    return Module()


def loader(batch_size=24):
    return DataLoader(TensorDataset(*regression()[1:3]), batch_size=batch_size)


def fit(pl, module, epochs, batch_size=24, resume=None, **options):
    options = {"logger": False, "enable_checkpointing": False, **QUIET, **options}
    trainer = pl.Trainer(max_epochs=epochs, **options)
    trainer.fit(module, loader(batch_size), ckpt_path=resume)
    return trainer


@four
@pytest.mark.parametrize("manual", [False, True])
def test_a_fit_equals_the_plain_loop(either, build, manual):
    module = module_for(either, build, manual)
    fit(either, module, 3, callbacks=[GaussNewtonCallback()] if manual else [])
    model, _, _, closure = regression()
    optimizer = build(model.parameters())
    for _ in range(3):
        optimizer.step(closure)
    assert torch.equal(flat(module.parameters()), flat(model.parameters()))


@four
@pytest.mark.parametrize("batch_size", [24, 8])
def test_a_resumed_fit_equals_an_unbroken_one(pl, build, batch_size, tmp_path):
    unbroken = module_for(pl, build, schedule=True)
    keeper = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    trainer = fit(pl, unbroken, 4, batch_size, callbacks=[keeper], enable_checkpointing=True)
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.9**4)
    resumed = module_for(pl, build, schedule=True)
    fit(pl, resumed, 4, batch_size, resume=tmp_path / "epoch=1.ckpt")
    assert torch.equal(flat(resumed.parameters()), flat(unbroken.parameters()))


def test_a_step_that_finds_the_data_fixed_logs_once(either):
    module, (model, _, _, closure) = module_for(either, RGGN), regression()
    RGGN(model.parameters()).step(closure)
    trainer = fit(either, module, 2)
    assert trainer.optimizers[0].last_step.trials >= 1
    assert trainer.callback_metrics["loss_epoch"].item() == pytest.approx(closure().item())
    assert module.error.update_count == 2


def test_the_callback_logs_and_hides_trial_points(either, tmp_path):
    module, first = (
        module_for(either, lambda p: RGGN(p, stochastic=False)),
        regression()[3]().item(),
    )
    logger = either.loggers.CSVLogger(tmp_path)
    trainer = fit(
        either, module, 1, callbacks=[GaussNewtonCallback()], logger=logger, log_every_n_steps=1
    )
    assert trainer.optimizers[0].last_step.trials >= 1
    assert trainer.callback_metrics["loss_epoch"].item() == pytest.approx(first)
    assert (module.error.update_count, module.error.compute().item()) == (1, pytest.approx(first))
    assert {"gn/loss", "gn/damping"} <= trainer.progress_bar_metrics.keys()
    assert "gn/gradient_norm" in (tmp_path / "lightning_logs/version_0/metrics.csv").read_text()
    assert "log" not in vars(module)


def test_the_callback_stops_on_convergence(pl):
    for stop, epochs in ((True, range(2, 30)), (False, [30])):
        module = module_for(pl, RGGN)
        module.net[:4].requires_grad_(False)
        assert fit(pl, module, 30, callbacks=[GaussNewtonCallback(stop)]).current_epoch in epochs


@pytest.mark.parametrize("epoch", [0, 2, 3])
def test_the_switch_survives_a_resume(either, epoch, tmp_path):
    def start(**options):
        module = module_for(either, torch.optim.Adam, schedule=True)
        switch = SwitchOptimizerCallback(3, functools.partial(RGGN, weight_decay=1e-6))
        callbacks = [switch, GaussNewtonCallback(), *options.pop("callbacks", [])]
        return module, fit(either, module, 6, callbacks=callbacks, **options)

    keeper = either.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    unbroken, trainer = start(callbacks=[keeper], enable_checkpointing=True)
    assert isinstance(trainer.optimizers[0], RGGN)
    resumed, _ = start(resume=tmp_path / f"epoch={epoch}.ckpt")
    assert torch.equal(flat(resumed.parameters()), flat(unbroken.parameters()))

    model, _, _, closure = regression()
    adam = torch.optim.Adam(model.parameters())
    rggn = RGGN(model.parameters(), weight_decay=1e-6)
    for step in range(3):
        adam.zero_grad()
        adam.param_groups[0]["lr"] = 1e-3 * 0.9**step
        closure().backward()
        adam.step()
    for _ in range(3):
        rggn.step(closure)
    assert_near(flat(unbroken.parameters()), flat(model.parameters()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accumulate_grad_batches": 2}, "last micro-batch"),
        ({"gradient_clip_val": 1.0}, "Remove it"),
    ],
)
def test_settings_that_would_be_ignored_are_refused(either, options, message):
    with pytest.raises(ValueError, match=message):
        fit(either, module_for(either, GRLM), 1, 8, **options)


@pytest.mark.parametrize("setting", ["accumulate", "clip", "scale"])
def test_rggn_then_steps_from_the_gradient_as_the_plain_loop_does(pl, setting):
    scaler = torch.amp.GradScaler("cpu")
    options = {
        "accumulate": {"accumulate_grad_batches": 2},
        "clip": {"gradient_clip_val": 0.01},
        "scale": {"plugins": [pl.plugins.MixedPrecision("16-mixed", "cpu", scaler)]},
    }[setting]
    module = module_for(pl, RGGN)
    trainer = fit(pl, module, 4, 12 if setting == "accumulate" else 24, **options)
    assert trainer.optimizers[0].last_step.method.endswith("not Gauss-Newton")
    model, _, _, closure = regression()
    optimizer = RGGN(model.parameters())
    for _ in range(4):
        optimizer.zero_grad()
        closure().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.01 if setting == "clip" else 1e9)
        optimizer.step()
    assert_near(flat(module.parameters()), flat(model.parameters()), 1e-6)


def test_a_gradient_scaler_is_refused(pl):
    plugin = pl.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    module = module_for(pl, GRLM)
    with pytest.raises(TypeError, match="16-mixed"):
        fit(pl, module, 1, plugins=[plugin])


@four
def test_bf16_mixed_trains(pl, build):
    torch.set_default_dtype(torch.float32)
    module = module_for(pl, build)
    fit(pl, module, 15, precision="bf16-mixed")
    assert regression(model=module.net)[3]() < regression()[3]() / 2


def test_micro_batches_under_manual_optimization(pl):
    module = module_for(pl, RGGN, manual=True)

    def training_step(_, batch, index):
        parts = list(zip(*(tensor.split(10) for tensor in batch), strict=True))
        module.optimizers().step(closure=module.loss, batches=parts)

    module.training_step = types.MethodType(training_step, module)
    fit(pl, module, 2)
    whole = module_for(pl, RGGN)
    fit(pl, whole, 2)
    assert_near(flat(module.parameters()), flat(whole.parameters()))


def test_a_training_step_may_skip_its_batch(pl):
    module = module_for(pl, RGGN)
    type(module).training_step = lambda self, batch, index: self.loss(batch) if index else None
    with pytest.warns(UserWarning, match="returned `None`"):
        assert fit(pl, module, 1, 12).optimizers[0].last_step.accepted


@pytest.mark.parametrize("name", ["RGGN", "GRLM", "ProxLinear", "MultipleShootingALM"])
def test_an_optimizer_can_be_named_in_a_cli_file(pl, name, tmp_path, monkeypatch):
    from lightning.pytorch.cli import LightningCLI

    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = mlp(3, 5, 2)

        def training_step(self, batch, _):
            return F.mse_loss(self.net(batch[0]), batch[1])

        def train_dataloader(self):
            return loader()

    config = tmp_path / "config.yaml"
    config.write_text(
        f"optimizer: {{class_path: torch_gn.{name}, init_args: {{weight_decay: 0.01}}}}\n"
        "trainer: {max_epochs: 2, logger: false, enable_checkpointing: false, accelerator: cpu,\n"
        "  callbacks: [{class_path: torch_gn.lightning.GaussNewtonCallback},\n"
        "    {class_path: torch_gn.lightning.SwitchOptimizerCallback,\n"
        "     init_args: {after_steps: 9, optimizer: {class_path: torch_gn.GRLM}}}]}\n"
    )
    monkeypatch.setattr(sys, "argv", ["train"])
    cli = LightningCLI(Module, args=["fit", "--config", str(config)], save_config_callback=None)
    optimizer = cli.trainer.optimizers[0]
    assert (type(optimizer).__name__, optimizer.defaults["weight_decay"]) == (name, 0.01)
    assert optimizer.last_step.accepted


def test_the_switch_keeps_a_frozen_group_frozen(pl):
    def warm_up(parameters):
        first, *rest = parameters
        return torch.optim.Adam([{"params": [first], "lr": 0.0}, {"params": rest}])

    module = module_for(pl, warm_up)
    before = module.net[0].weight.clone()
    assert (
        fit(pl, module, 4, callbacks=[SwitchOptimizerCallback(2)]).optimizers[0].last_step.accepted
    )
    assert torch.equal(module.net[0].weight, before)


def test_a_running_metric_counts_no_trial_point(pl):
    module, losses = module_for(pl, RGGN), []
    module.running, plain = torchmetrics.RunningMean(window=2), module.loss

    def loss(batch):
        module.running.update((value := plain(batch)).detach())
        return value

    module.loss = loss
    module.on_train_batch_end = lambda outputs, *_: losses.append(outputs["loss"].item())
    fit(pl, module, 3, callbacks=[GaussNewtonCallback()])
    assert module.running.compute().item() == pytest.approx(sum(losses[1:]) / 2)


@pytest.mark.parametrize("name", ["rggn", "grlm", "prox-linear"])
def test_weight_averaging_renews_batch_norm_statistics(pl, name):
    module, (_, x, y, _) = module_for(pl, FOUR[name]), regression()
    module.net = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4), mlp(4, 4, 2))
    averaging = pl.callbacks.StochasticWeightAveraging(0.5, 2, annealing_epochs=1, device=None)
    trainer = pl.Trainer(
        max_epochs=4, callbacks=[averaging], logger=False, enable_checkpointing=False, **QUIET
    )
    trainer.fit(module, DataLoader(TensorDataset(x, y), 12))
    assert_near(module.net[1].running_mean, module.net[0](x).mean(0), 1e-6)


@four
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_fabric_trains(build, precision):
    torch.set_default_dtype(torch.float32)
    fabric = importlib.import_module("lightning.fabric").Fabric(
        accelerator="cpu", precision=precision
    )
    model, x, y, plain = regression()
    first = plain().item()
    wrapped, optimizer = fabric.setup(model, build(model.parameters()))

    def closure():
        optimizer.zero_grad()
        loss = F.mse_loss(wrapped(x), y)
        fabric.backward(loss)
        return loss

    for _ in range(30):
        optimizer.step(closure)
    assert plain() < 0.6 * first


def plain_loop(steps):
    model, _, _, closure = regression()
    optimizer = RGGN(model.parameters())
    for _ in range(steps):
        optimizer.zero_grad()
        closure().backward()
        optimizer.step()
    return flat(model.parameters())


def with_bare_step(pl, build, manual):
    module = module_for(pl, build, manual)

    def training_step(self, batch, _):
        self.optimizers().zero_grad()
        self.manual_backward(self.loss(batch))
        self.optimizers().step()

    def optimizer_step(self, epoch, index, optimizer, closure):
        closure()
        optimizer.step()

    hook = training_step if manual else optimizer_step
    setattr(type(module), hook.__name__, hook)
    return module


@pytest.mark.parametrize("manual", [False, True])
def test_a_bare_step_after_the_backward_pass_is_the_plain_loop(either, manual):
    module = with_bare_step(either, RGGN, manual)
    trainer = fit(either, module, 5, callbacks=[GaussNewtonCallback()])
    assert torch.equal(flat(module.parameters()), plain_loop(5))
    moved = (plain_loop(5) - plain_loop(4)).norm().item()
    assert trainer.callback_metrics["gn/step_norm"].item() == pytest.approx(moved, rel=1e-5)
    with pytest.raises(TypeError, match="needs a closure that computes"):
        fit(either, with_bare_step(either, GRLM, manual), 1)


def test_a_gan_trains_with_two_optimizers(pl):
    class Gan(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.generator, self.critic = mlp(2, 16, 1), mlp(1, 16, 1)
            self.automatic_optimization = False

        def training_step(self, real, _):
            fake = self.generator(torch.randn(len(real), 2))
            losses = (
                lambda: F.softplus(-self.critic(fake)).mean(),
                lambda: (
                    F.softplus(self.critic(fake.detach())) + F.softplus(-self.critic(real))
                ).mean(),
            )
            for optimizer, loss in zip(self.optimizers(), losses, strict=True):
                with optimizer.toggle_model():
                    optimizer.zero_grad()
                    self.manual_backward(loss())
                    optimizer.step()
            for schedule in self.lr_schedulers():
                schedule.step()

        def configure_optimizers(self):
            players = self.generator, self.critic
            optimizers = [RGGN([{"params": p.parameters(), "momentum": 0.0}]) for p in players]
            return optimizers, [torch.optim.lr_scheduler.LinearLR(o, 1, 0, 400) for o in optimizers]

    trainer = pl.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, **QUIET)
    trainer.fit(gan := Gan(), DataLoader(2 + 0.5 * torch.randn(64 * 400, 1), 64))
    spread, mean = torch.std_mean(gan.generator(torch.randn(1000, 2)))
    assert mean.item() == pytest.approx(2, abs=0.4)
    assert spread.item() == pytest.approx(0.5, abs=0.25)
