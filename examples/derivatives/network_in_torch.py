"""A network in PyTorch
====================

A small neural network is trained by Hessian-free Newton, with derivatives from PyTorch. It needs
the extra ``[torch]``, so the manual does not run it, and shows a stored picture.

.. image:: /pictures/network_in_torch.png
   :alt: The network's outputs, which follow a sine wave
"""

import torch
from matplotlib import pyplot
from torch import nn

import scipy_newton

# sphinx_gallery_thumbnail_path = "pictures/network_in_torch.png"

torch.manual_seed(0)
network = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
network.double()
inputs = torch.linspace(-3, 3, 50, dtype=torch.float64)[:, None]
targets = torch.sin(2 * inputs)
named = dict(network.named_parameters())


def loss(x):
    pieces = x.split([weights.numel() for weights in named.values()])
    weights = {name: piece.view_as(named[name]) for name, piece in zip(named, pieces, strict=True)}
    outputs = torch.func.functional_call(network, weights, inputs)
    return (outputs - targets).square().mean() + 1e-5 * x.square().sum()


# With over 1000 weights, the method takes products with the Hessian and never forms it.
start = nn.utils.parameters_to_vector(network.parameters()).detach().numpy()
result = scipy_newton.trust_steihaug(loss, start, derivatives="torch", maxiter=30)
nn.utils.vector_to_parameters(torch.from_numpy(result.x), network.parameters())
fitted = network(inputs).detach()
error = (fitted - targets).square().mean().sqrt().item()
print(result.method)
print(f"{start.size} weights, {result.nit} iterations, root mean square error {error:.4f}")

if __name__ == "__main__":
    _, ax = pyplot.subplots(layout="constrained")
    ax.plot(inputs.numpy(), targets.numpy(), "o", label="targets")
    ax.plot(inputs.numpy(), fitted.numpy(), label="network")
    ax.legend()
    pyplot.show()
