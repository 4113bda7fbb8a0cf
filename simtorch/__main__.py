"""``python -m simtorch``: see ``simtorch.experiments.tools``."""

from simtorch.experiments.tools import main

if __name__ == "__main__":
    main()
