"""Fits a small PyTorch network, in its own single precision, with gradients from autograd."""

import torch

import thalweg as tw

torch.manual_seed(0)
inputs = torch.linspace(-2, 2, 200)[:, None]
targets = torch.sin(2 * inputs)
model = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))


def loss(network):
    decay = sum(weights.square().sum() for weights in network.parameters())
    return (network(inputs) - targets).square().mean() + 1e-5 * decay


result = tw.minimize(loss, model, jac="torch", gtol=1e-4)  # it leaves the model at the result
assert result.success, result.message

print(result.message)
print(f"error: {(model(inputs) - targets).abs().max().item():.1e}")
