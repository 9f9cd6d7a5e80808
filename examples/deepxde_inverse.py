"""Finds the diffusivity of a rod from noisy thermometers with DeepXDE.

Start it with ``DDE_BACKEND=pytorch``.
"""

import argparse
from typing import Any

import deepxde as dde
import numpy as np
from torch import Tensor

from torch_gn import RGGN

TRUTH = 0.2

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--baseline", action="store_true", help="use Adam")
baseline = parser.parse_args().baseline

dde.config.set_default_float("float64")
dde.config.set_random_seed(0)
diffusivity = dde.Variable(1.0)


def equation(x: Tensor, u: Tensor) -> Any:
    return dde.grad.jacobian(u, x, j=1) - diffusivity * dde.grad.hessian(u, x)


def temperature(x: np.ndarray) -> Any:
    return np.sin(np.pi * x[:, :1]) * np.exp(-TRUTH * np.pi**2 * x[:, 1:])


domain = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
sensors = domain.random_points(100)
readings = temperature(sensors) + 0.01 * np.random.randn(100, 1)
conditions = [
    dde.icbc.DirichletBC(domain, temperature, lambda _, on_boundary: on_boundary),
    dde.icbc.IC(domain, temperature, lambda _, on_initial: on_initial),
    dde.icbc.PointSetBC(sensors, readings),
]
data = dde.data.TimePDE(domain, equation, conditions, 400, 40, 40, anchors=sensors)
net = dde.nn.FNN([2, 20, 20, 1], "tanh", "Glorot uniform")
model = dde.Model(data, net)

optimizer = "adam" if baseline else RGGN([*net.parameters(), diffusivity])

model.compile(optimizer, lr=1e-3, external_trainable_variables=diffusivity)
model.train(iterations=5000 if baseline else 40)
print(f"relative error of the constant: {abs(diffusivity.item() / TRUTH - 1):.2g}")
