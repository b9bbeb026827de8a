"""Train a small classifier, certify it, prune it, and compare the two. It takes a few seconds."""

import copy

import torch
from torch import nn
from torch.utils.data import TensorDataset

import incbab

# Noisy 8 by 8 images with a bright row, a bright column or a bright diagonal.
torch.manual_seed(0)
patterns = torch.zeros(3, 1, 8, 8)
patterns[0, 0, 3], patterns[1, 0, :, 3], patterns[2, 0] = 1, 1, torch.eye(8)
labels = torch.arange(650) % 3
images = (0.4 * patterns[labels] + 0.6 * torch.rand(650, 1, 8, 8)).clamp(0, 1)
test_set = TensorDataset(images[600:], labels[600:])

# As is usual, the normalisation is not a part of the model.
MEAN, STD = 0.35, 0.2
model = nn.Sequential(nn.Flatten(), nn.Linear(64, 16), nn.ReLU(), nn.Linear(16, 3))
optimiser = torch.optim.Adam(model.parameters(), 0.01, weight_decay=0.01)
for _ in range(200):
    optimiser.zero_grad()
    nn.functional.cross_entropy(model((images[:600] - MEAN) / STD), labels[:600]).backward()
    optimiser.step()

pixels = {"clip": (0, 1), "mean": MEAN, "std": STD}
session = incbab.Session(model, (1, 1, 8, 8))
found = incbab.certify(session, test_set, epsilon=[8 / 255, 16 / 255, 32 / 255], **pixels)
print(f"clean accuracy {found.clean:.0%}")
for radius, least, most in zip(found.epsilon, found.certified, found.attacked, strict=True):
    print(f"within {255 * radius:.0f}/255: certified {least:.0%}, attacked {most:.0%}")

# Prune the smaller half of the first layer's weights.
pruned = copy.deepcopy(model)
with torch.no_grad():
    weight = pruned[1].weight
    weight[weight.abs() < weight.abs().median()] = 0

near_one_image = incbab.robustness(images[600], labels[600], 8 / 255, **pixels)
both = (model, pruned, near_one_image)
gaps = incbab.compare(*both, input_shape=(1, 1, 8, 8), timeout=2)
print(f"pruning moves the outputs by {gaps.lower.min():.3f} to {gaps.upper.max():.3f}")
verdict = incbab.compare(*both, input_shape=(1, 1, 8, 8), tolerance=1).verdict
print(f"can any move by more than 1? {verdict}")
