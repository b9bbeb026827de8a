"""Train the demo's digits network on glyphs drawn here, and write it with its two properties."""

from pathlib import Path

import numpy as np
import torch

from incbab import Session, robustness
from incbab.network.export import dense_model
from incbab.properties.vnnlib.writer import query_text

ASSETS = Path(__file__).parent.parent / "incbab" / "assets"
GLYPHS = """
.##. ..#. .##. ###. #..# #### .##. #### .##. .##.
#..# .##. #..# ...# #..# #... #... ...# #..# #..#
#..# ..#. ...# .##. #..# ###. ###. ..#. .##. #..#
#..# ..#. ..#. ...# #### ...# #..# ..#. #..# .###
#..# ..#. .#.. ...# ...# ...# #..# .#.. #..# ...#
.##. .### #### ###. ...# ###. .##. .#.. .##. .##.
"""


def clean_digits() -> torch.Tensor:
    rows = [line.split() for line in GLYPHS.strip().splitlines()]
    glyphs = torch.tensor([[[c == "#" for c in row[d]] for row in rows] for d in range(10)])
    return torch.nn.functional.pad(glyphs.float(), (2, 2, 1, 1))


def distorted(images: torch.Tensor) -> torch.Tensor:
    warps = torch.eye(2, 3) + 0.08 * torch.randn(len(images), 2, 3)
    grid = torch.nn.functional.affine_grid(warps, [len(images), 1, 8, 8], align_corners=False)
    warped = torch.nn.functional.grid_sample(images[:, None], grid, align_corners=False)
    return (warped + 0.1 * torch.randn_like(warped)).clamp(0, 1).flatten(1)


def main() -> None:
    torch.manual_seed(0)
    digits = clean_digits()
    layers = [torch.nn.Linear(*sizes) for sizes in ((64, 32), (32, 32), (32, 10))]
    model = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1], torch.nn.ReLU(), layers[2])
    optimiser = torch.optim.AdamW(model.parameters(), 3e-3, weight_decay=0.1)
    for _ in range(3000):
        labels = torch.randint(10, (256,))
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(distorted(digits[labels])), labels).backward()
        optimiser.step()
    weights = [(layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in layers]
    (ASSETS / "digits.onnx").write_bytes(dense_model(weights))
    three = digits[3].numpy()
    np.save(ASSETS / "digits_three.npy", three)
    for name, epsilon in (("small", 0.12), ("large", 0.25)):
        query = robustness(three, 3, epsilon, clip=(0, 1)).for_outputs(10)
        (ASSETS / f"digits_{name}.vnnlib").write_text(query_text(query))
        print(name, Session(ASSETS / "digits.onnx").verify(query))


if __name__ == "__main__":
    main()
