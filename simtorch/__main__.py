"""``python -m simtorch``: see ``simtorch.experiments.tools``."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # Python has put the working folder first on the path. See simtorch.experiments.user_code.
    if not sys.flags.safe_path and Path.cwd().resolve() != Path(__file__).resolve().parents[1]:
        del sys.path[0]

    from simtorch.experiments.tools import main

    main()
