"""Fits a small PyTorch network, in its own single precision, with gradients from autograd."""

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import thalweg as tw

torch.manual_seed(0)
inputs = torch.linspace(-2, 2, 200)[:, None]
targets = torch.sin(2 * inputs)
model = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
named = dict(model.named_parameters())


def loss(weights):
    pieces = weights.split([each.numel() for each in named.values()])
    trial = {name: piece.view_as(named[name]) for name, piece in zip(named, pieces, strict=True)}
    misfit = torch.func.functional_call(model, trial, inputs) - targets
    return misfit.square().mean() + 1e-5 * weights.square().sum()


result = tw.minimize(loss, parameters_to_vector(model.parameters()), jac="torch", gtol=1e-4)
assert result.success, result.message

vector_to_parameters(torch.from_numpy(result.x).float(), model.parameters())
print(result.message)
print(f"error: {(model(inputs) - targets).abs().max().item():.1e}")
