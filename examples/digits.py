"""Inference in the wave domain: a stack classifies digits by the power at ten detectors.

An 8 x 8 image is the field's amplitude in front of the first layer, and the class is the detector
with the most power. It needs scikit-learn, for its copy of the UCI digits of Alpaydin and Kaynak.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import simtorch

SHAPES = [(8, 8), (12, 12), (12, 12), (12, 12), (2, 5)]  # the last layer is the detectors
SHARPNESS = 20  # of the softmax on the detectors' shares of the power


class SaturableLayer(simtorch.MetasurfaceLayer):
    """Atoms that absorb a weak field and pass a strong one. They never amplify."""

    saturation = 0.002  # the power at which half of the amplitude passes, for images of power 1

    def forward(self, field):
        power = field.abs().square()
        return super().forward(field) * (power / (power + self.saturation))


def make_stack(nonlinear):
    stack = simtorch.SIMStack(len(SHAPES), shape=SHAPES, gaps_wl=2, diffraction="band_limited")
    if nonlinear:
        stack.layers[2] = SaturableLayer(144)
    return stack


def shares(stack, images):
    """Return each detector's share of the detected power, [B, 10]."""
    power = stack.propagate(images / images.norm(dim=-1, keepdim=True)).abs().square()
    return power / power.sum(-1, keepdim=True)


def train(stack, images, labels, epochs):
    data = torch.utils.data.TensorDataset(images, labels)
    batches = torch.utils.data.DataLoader(data, batch_size=64, shuffle=True)
    optimizer = torch.optim.Adam(stack.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in range(epochs):
        for some, classes in batches:
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(SHARPNESS * shares(stack, some), classes).backward()
            optimizer.step()
        schedule.step()


def main(epochs=40, seed=0, picture="digits.png"):
    images, labels = load_digits(return_X_y=True)
    parts = train_test_split(images, labels, test_size=0.25, stratify=labels, random_state=seed)
    seen, held_out, seen_labels, labels = map(torch.as_tensor, parts)
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    accuracies = {}
    for axes, name in zip(panels, ("linear", "nonlinear"), strict=True):
        torch.manual_seed(seed)
        stack = make_stack(name == "nonlinear")
        train(stack, seen.float(), seen_labels, epochs)
        detected = shares(stack, held_out.float()).detach()
        accuracies[name] = (detected.argmax(-1) == labels).float().mean().item()
        means = torch.stack([detected[labels == digit].mean(0) for digit in range(10)])
        shown = axes.imshow(means, vmin=0, vmax=0.6)
        title = f"{name.capitalize()}: {accuracies[name]:.1%} of held-out images"
        axes.set(title=title, xlabel="Detector", ylabel="Digit", xticks=range(10), yticks=range(10))
    figure.colorbar(shown, label="Mean share of the detected power")
    figure.savefig(picture, dpi=150)
    return accuracies


if __name__ == "__main__":
    print(
        *(f"{name}: {share:.1%}" for name, share in main().items()), "Saved digits.png.", sep="\n"
    )
