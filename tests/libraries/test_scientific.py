"""Each library's introductory kind of example, with only the optimizer changed."""

import math

import numpy as np
import pytest
import torch
from torch import nn

from torch_gn import RGGN


def test_deepxde_solves_a_diffusion_equation():
    import deepxde as dde

    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)

    def equation(x, y):
        source = torch.exp(-x[:, 1:]) * (1 - math.pi**2) * torch.sin(math.pi * x[:, :1])
        return dde.grad.jacobian(y, x, j=1) - dde.grad.hessian(y, x) + source

    def solution(x):
        return np.sin(np.pi * x[:, :1]) * np.exp(-x[:, 1:])

    domain = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    conditions = [
        dde.icbc.DirichletBC(domain, solution, lambda _, on_boundary: on_boundary),
        dde.icbc.IC(domain, solution, lambda _, on_initial: on_initial),
    ]
    data = dde.data.TimePDE(domain, equation, conditions, 4000, 80, 40, solution=solution)
    net = dde.nn.FNN([2, 32, 32, 1], "tanh", "Glorot uniform")
    model, optimizer = dde.Model(data, net), RGGN(net.parameters())
    model.compile(optimizer)
    model.train(iterations=6)
    points = domain.random_points(1000)
    assert dde.metrics.l2_relative_error(solution(points), model.predict(points)) < 1e-5
    assert optimizer.last_step.sample_size
    assert max(optimizer.last_step.term_weights) >= 100


def test_pina_solves_a_poisson_equation():
    from pina import Trainer
    from pina.model import FeedForward
    from pina.optim import TorchOptimizer
    from pina.problem.zoo import Poisson2DSquareProblem
    from pina.solver import PhysicsInformedSingleModelSolver

    problem = Poisson2DSquareProblem()
    problem.discretise_domain(200, "random")
    model = FeedForward(2, 1, layers=[16, 16])
    solver = PhysicsInformedSingleModelSolver(problem, model, optimizer=TorchOptimizer(RGGN))
    Trainer(
        solver, max_epochs=40, accelerator="cpu", enable_progress_bar=False, logger=False
    ).train()
    points = problem.spatial_domain.sample(20, "grid")
    exact = problem.solution(points).tensor
    assert (solver(points).tensor - exact).norm() < 1e-3 * exact.norm()


class WithClosure(RGGN):
    def step(self, closure):
        return super().step(closure)


@pytest.mark.parametrize(("build", "epochs", "goal"), [(RGGN, 600, 1e-2), (WithClosure, 60, 1e-5)])
def test_neurodiffeq_solves_an_oscillator(build, epochs, goal):
    from neurodiffeq import diff
    from neurodiffeq.conditions import IVP
    from neurodiffeq.networks import FCNN
    from neurodiffeq.solvers import Solver1D

    torch.set_default_dtype(torch.float64)  # As importing the library does
    net = FCNN()
    solver = Solver1D(
        lambda u, t: [diff(u, t, order=2) + u],
        [IVP(0.0, 0.0, 1.0)],
        t_min=0.0,
        t_max=math.pi,
        nets=[net],
        optimizer=build(net.parameters()),
    )
    solver.fit(epochs, tqdm_file=None)
    times = torch.linspace(0, math.pi, 50)
    assert (solver.get_solution()(times) - times.sin()).abs().max() < goal


@pytest.mark.parametrize("name", ["odeint", "odeint_adjoint"])
def test_torchdiffeq_finds_a_spiral(name):
    import torchdiffeq

    class Dynamics(nn.Module):
        def __init__(self, matrix):
            super().__init__()
            self.matrix = nn.Parameter(torch.tensor(matrix))

        def forward(self, _, state):
            return self.matrix @ state

    truth, model = Dynamics([[-0.1, 2.0], [-2.0, -0.1]]), Dynamics([[0.0, 1.0], [-1.0, 0.0]])
    start, times, solve = (
        torch.tensor([2.0, 0]),
        torch.linspace(0, 1.5, 30),
        getattr(torchdiffeq, name),
    )
    path = torchdiffeq.odeint(truth, start, times).detach()
    optimizer = RGGN(model.parameters())
    for _ in range(10):
        optimizer.step(lambda: (solve(model, start, times, rtol=1e-5) - path).square().mean())
    assert (model.matrix - truth.matrix).abs().max() < 1e-3


def test_neuraloperator_learns_a_smoothing():
    from neuralop import LpLoss, Trainer
    from neuralop.models import FNO

    x = nn.functional.interpolate(torch.randn(160, 1, 4, 4), size=16, mode="bicubic")
    y = nn.functional.avg_pool2d(x.tanh(), 5, stride=1, padding=2)
    samples = [{"x": a, "y": b} for a, b in zip(x, y, strict=True)]
    train, test = (torch.utils.data.DataLoader(s, 16) for s in (samples[:128], samples[128:]))

    def error(build):
        torch.manual_seed(0)
        model = FNO((6, 6), in_channels=1, out_channels=1, hidden_channels=12, n_layers=2)
        optimizer = build(model.parameters())
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 15)
        Trainer(model=model, n_epochs=15, device="cpu").train(
            train, {16: test}, optimizer, schedule, training_loss=LpLoss(d=2), eval_losses={}
        )
        return (model(x[128:]) - y[128:]).norm() / y[128:].norm()

    assert error(RGGN) < 1.2 * error(lambda parameters: torch.optim.AdamW(parameters, 8e-3))


@pytest.mark.filterwarnings("ignore:RGGN knows no curvature")
@pytest.mark.parametrize("closure", [True, False])
@pytest.mark.parametrize("points", [100, 1000])  # Above 800, the loss is a random estimate.
def test_gpytorch_finds_the_noise(points, closure):
    import gpytorch

    class Process(gpytorch.models.ExactGP):
        def __init__(self, x, y):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.mean = gpytorch.means.ConstantMean()
            self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    x = torch.linspace(0, 1, points)
    y = torch.sin(2 * math.pi * x) + 0.2 * torch.randn(points)
    model = Process(x, y).train()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = RGGN(model.parameters())

    def backward():
        optimizer.zero_grad()
        loss = -likelihood(model(x), y)
        loss.backward()
        return loss

    for _ in range(50):
        if not closure:
            backward()
        optimizer.step(backward if closure else None)
    assert model.likelihood.noise.item() == pytest.approx(0.04, rel=0.35)
