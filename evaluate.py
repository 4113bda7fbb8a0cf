"""Compares schemes, benchmarks and bounds: python evaluate.py mode=statistical"""

from simtorch.experiments.cli import evaluate

if __name__ == "__main__":
    evaluate()
