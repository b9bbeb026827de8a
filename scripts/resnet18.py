"""Can a few pixels change what a pretrained ImageNet ResNet-18 sees in a photograph?

    pip install huggingface_hub safetensors
    python scripts/resnet18.py [IMAGE] [--pixels 3] [--epsilon 0.004]

The weights are timm/resnet18.a1_in1k, by Ross Wightman. With timm installed,
`timm.create_model("resnet18.a1_in1k", pretrained=True)` gives the same network.
"""

import argparse
import resource
import time

import numpy as np
import torch
from huggingface_hub import hf_hub_download
from matplotlib.cbook import get_sample_data
from PIL import Image, ImageOps
from safetensors.torch import load_file
from torch import nn

import incbab


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn1, self.bn2 = nn.BatchNorm2d(outputs), nn.BatchNorm2d(outputs)
        shortcut = [nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)]
        self.downsample = nn.Sequential(*shortcut * (stride > 1))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (self.bn2(self.conv2(self.bn1(self.conv1(x)).relu())) + self.downsample(x)).relu()


class ResNet18(nn.Module):
    """It normalises its own input, so that epsilon is in units of a pixel's range."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
        for number, width in enumerate((64, 128, 256, 512), 1):
            stage = nn.Sequential(Block(max(64, width // 2), width), Block(width, width))
            self.add_module(f"layer{number}", stage)
        self.fc = nn.Linear(512, 1000)
        self.mean, self.std = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = (x - self.mean[:, None, None]) / self.std[:, None, None]
        x = nn.functional.max_pool2d(self.bn1(self.conv1(x)).relu(), 3, 2, 1)
        return self.fc(self.layer4(self.layer3(self.layer2(self.layer1(x)))).mean((2, 3)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", nargs="?", default=get_sample_data("grace_hopper.jpg", False))
    parser.add_argument("--pixels", type=int, default=3)
    parser.add_argument("--epsilon", type=float, default=1 / 255)
    args = parser.parse_args()
    model = ResNet18()
    model.load_state_dict(load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")))
    image = ImageOps.fit(Image.open(args.image).convert("RGB"), (224, 224))

    start = time.perf_counter()
    session = incbab.Session(model, (1, 3, 224, 224), arithmetic="estimated")
    label = int(session.predict(image).argmax())
    epsilon = np.zeros((3, 224, 224))  # zero keeps a value fixed
    rows, columns = np.random.default_rng(0).integers(224, size=(2, args.pixels))
    epsilon[:, rows, columns] = args.epsilon
    result = session.verify(incbab.robustness(image, label, epsilon), timeout=300)

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"class {label}: {result.verdict} {result.reason}")
    print(f"{time.perf_counter() - start:.1f} s with the import, and {peak:.1f} GB")


if __name__ == "__main__":
    main()
