import itertools

import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn import metrics

from tests.helpers import assert_near, gradient
from torch_gn import losses
from torch_gn.losses.nonsmooth import Kink, LargestMagnitude, Maximum, Norm, StructuralHinge


def all_subsets(scores, target):
    """Every subset of the parts, its Hamming distance to the target, and its margin."""
    subsets = scores.new_tensor(list(itertools.product([0, 1], repeat=scores.shape[1])))
    costs = (subsets - target[:, None]).abs().sum(-1)
    return subsets, costs, ((subsets - target[:, None]) * scores[:, None]).sum(-1) + costs


def subset_oracle(count):
    def oracle(scores, target):
        subsets, costs, margins = all_subsets(scores, target)
        best = margins.topk(count).indices
        return subsets[best], costs.gather(1, best)

    return oracle


def smoothed_maximum(margins, smoothing):
    """By bisection on the simplex's multiplier."""
    level = scipy.optimize.brentq(
        lambda t: np.maximum(margins - t, 0).sum() - smoothing,
        margins.min() - 99,
        margins.max(),
        xtol=1e-14,
    )
    mix = np.maximum(margins - level, 0) / smoothing
    return mix @ margins - smoothing / 2 * (mix @ mix - 1)


def test_top_k_smoothing_equals_brute_force_where_the_theory_says_so():
    scores, target = 2 * torch.randn(30, 5), (torch.randn(30, 5) > 0).double()
    margins = all_subsets(scores, target)[2].sort(descending=True).values
    found = losses.structural_hinge_loss(
        scores, target, subset_oracle(4), smoothing=5.0, reduction="none"
    )
    expected = torch.tensor([smoothed_maximum(row.numpy(), 5.0) for row in margins])
    exact = (margins[:, :4] - margins[:, 4:5]).sum(1) >= 5.0
    assert 0 < exact.sum() < 30
    assert_near(found[exact], expected[exact])
    assert (found[~exact] < expected[~exact]).all()
    plain = losses.structural_hinge_loss(scores, target, subset_oracle(1), reduction="none")
    assert_near(plain, margins[:, 0])


def test_the_smoothed_structural_hinge_has_the_right_gradient():
    scores, target = torch.randn(4, 3, requires_grad=True), (torch.randn(4, 3) > 0).double()
    assert torch.autograd.gradcheck(
        lambda s: losses.structural_hinge_loss(s, target, subset_oracle(8), smoothing=2.0), scores
    )


def test_values_equal_scikit_learn():
    z, y, labels = torch.randn(30, 3), torch.randn(30, 3), torch.arange(30) % 3
    assert_near(losses.quantile_loss(z, y, 0.8), metrics.mean_pinball_loss(y, z, alpha=0.8), 1e-12)
    assert_near(
        losses.hinge_loss(z[:, 0], y[:, 0].sign()), metrics.hinge_loss(y[:, 0].sign(), z[:, 0])
    )
    assert_near(losses.multiclass_hinge_loss(z, labels), metrics.hinge_loss(labels, z))
    assert_near(losses.norm_loss(z, y), metrics.pairwise.paired_distances(z, y).mean())
    assert_near(losses.max_loss(z, 1, reduction="sum"), z.amax(1).sum())
    levels = torch.tensor([0.1, 0.5, 0.9])
    each = [
        metrics.mean_pinball_loss(y[:, 0], z[:, i], alpha=float(q)) for i, q in enumerate(levels)
    ]
    assert_near(losses.quantile_loss(z, y[:, :1], levels), np.mean(each))


@pytest.mark.parametrize(
    "loss",
    [
        losses.quantile_loss,
        losses.norm_loss,
        losses.soft_l1_loss,
        losses.cauchy_loss,
        lambda z, y: losses.hinge_loss(z, y.sign()),
        lambda z, y: losses.multiclass_hinge_loss(z, y.argmax(1)),
        lambda z, y: losses.max_loss((z - y).square(), 1),
        lambda z, y: losses.structural_hinge_loss(z, y > 0, subset_oracle(2)),
    ],
)
def test_every_loss_trains_under_sgd(loss, device):
    x, w = torch.randn(40, 4), torch.zeros(4, 3, requires_grad=True)
    y, optimizer = x @ torch.randn(4, 3), torch.optim.SGD([w], 0.2)
    first = loss(x @ w, y).item()
    for _ in range(200):
        optimizer.zero_grad()
        loss(x @ w, y).backward()
        optimizer.step()
    assert loss(x @ w, y) < first / 2


@pytest.mark.parametrize(
    "build",
    [
        lambda w: Kink(w.repeat_interleave(3, 0), -0.3, 0.7),
        Norm,
        Maximum,
        LargestMagnitude,
        lambda w: StructuralHinge(w, (torch.randn(9, 3) > 0).double(), subset_oracle(8)),
    ],
)
def test_an_envelope_is_consistent_with_its_own_derivatives(build):
    outer = build(torch.rand(9, 1))
    z = (torch.randn(9, 3) * torch.logspace(-1.5, 0.5, 9)[:, None]).view(len(outer.weight), -1)
    z.requires_grad_()
    model = outer.smoothed(z, 0.7)
    assert_near(model.gradient.flatten(), gradient(model.value(), [z]))
    hessian = torch.autograd.functional.jacobian(lambda v: outer.smoothed(v, 0.7).gradient, z)
    root = outer.smoothed(z.detach(), 0.7).curvature(0.0).whiten(torch.eye(27))
    assert_near(root @ root.T, hessian.view(27, 27))
    assert model.slack() >= 0
    assert outer.smoothed(z, 1e-9).slack() < 1e-8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda z: losses.quantile_loss(z, z, 1.5), "between 0 and 1"),
        (lambda z: losses.quantile_loss(z[:, :1], z[:, 0]), "same shape"),
        (lambda z: losses.hinge_loss(z, (z > 0).double()), "-1 and 1"),
        (lambda z: losses.multiclass_hinge_loss(z, z[:, 0]), "integer"),
        (lambda z: losses.norm_loss(z, z, reduction="max"), "reduction"),
        (lambda z: losses.cauchy_loss(z, z, scale=0), "scale"),
        (lambda z: losses.structural_hinge_loss(z, z, lambda s, t: (s, s)), "oracle returned"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.randn(5, 3))
