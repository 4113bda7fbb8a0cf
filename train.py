"""Optimises and stores solutions: python train.py mode=instantaneous L=8"""

from simtorch.experiments.cli import train

if __name__ == "__main__":
    train()
