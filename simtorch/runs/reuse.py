"""Reusing a folder's results, unless the user's code that gave them has been edited since."""

import logging
from itertools import count, filterfalse

from simtorch.errors import InputError, warn
from simtorch.runs.folder import FORMAT, RunFolder
from simtorch.runs.writing import write_json

log = logging.getLogger(__name__)

SCHEME = "solvers."
WEIGHTS = "weights:"  # in a learned scheme's entry, before the hash of its weights
FROM_ALL_SCHEMES = ("results.json", "report.json", "comparison.png", "export")  # stale if one is

Code = dict[str, str]  # a hash for each section of the config that names the user's code


def stored_code(folder: RunFolder) -> Code:
    """Return the hashes of the code that gave the folder's results, if it recorded any."""
    if not folder.has("code.json"):
        return {}
    with folder.reading("code.json"):
        return {key: str(value) for key, value in folder.read_json("code.json")["code"].items()}


def edited(*codes: Code) -> list[str]:
    """Return the config sections that have more than one hash among these records."""
    sections = dict.fromkeys(section for code in codes for section in code)
    return [s for s in sections if len({code[s] for code in codes if s in code}) > 1]


def set_aside_stale(folder: RunFolder, code: Code) -> None:
    """Move the results of edited schemes to ``replaced/``, and record the new hashes.

    Refuse an edit to code that all schemes depend on. The caller must have claimed the folder.
    """
    stored = stored_code(folder)
    in_use = _sections_in_use(folder, code)
    stale = [section for section in edited(stored, code) if section in in_use]
    if shared := [section for section in stale if not section.startswith(SCHEME)]:
        raise InputError(
            f"The code of {shared[0]}._target_ has changed since {folder.path} was made, and all "
            "its results depend on that. It was left untouched. Choose another folder."
        )
    if in_use and not stored:
        warn(
            f"{folder.path} does not say which version of your code ({', '.join(in_use)}) it was "
            "made with. If you have edited that since, choose another folder."
        )
    if schemes := [section.removeprefix(SCHEME) for section in stale]:
        retrained = any(WEIGHTS in code[section] for section in stale)
        _set_aside(folder, schemes, "network" if retrained else "code")
    if code and code != stored:
        write_json(folder.path / "code.json", {"format": FORMAT, "code": code})


def announce(folder: RunFolder, finished: bool) -> None:
    """Log which results are taken from the folder and not computed again."""
    if finished:
        log.info("Reusing the finished run in %s: nothing is solved again.", folder.path)
    elif solved := folder.solved():
        log.info("Reusing what %s already holds of %s.", folder.path, ", ".join(solved))
    if not finished and folder.has("export"):
        warn(f"{folder.path / 'export'} lacks what is solved now. Run simtorch export again.")


def announce_taken(source: RunFolder, schemes: list[str], code: Code) -> None:
    """Log the schemes taken from another run, and warn if its code has been edited since."""
    log.info("Reusing from %s, as stored: %s.", source.path, ", ".join(schemes) or "the channels")
    for section in edited(stored_code(source), code):
        warn(
            f"The code of {section}._target_ has changed since {source.path} was made, so its "
            "solutions are for the earlier one. Leave run out to solve afresh."
        )


def _sections_in_use(folder: RunFolder, code: Code) -> list[str]:
    """Return the config sections whose code some stored result depends on."""
    if folder.has("checkpoint.pt"):
        return list(code)
    solved = [SCHEME + name for name in folder.solved()]
    shared = any(map(folder.has, ("solutions", "chunks")))
    return [each for each in code if (each in solved if each.startswith(SCHEME) else shared)]


def _set_aside(folder: RunFolder, schemes: list[str], what: str) -> None:
    aside = next(filterfalse(folder.has, (f"replaced/{number}" for number in count(1))))
    files = [f"{kind}/{scheme}.npz" for scheme in schemes for kind in ("solutions", "history")]
    in_chunks = [path for file in files for path in folder.path.glob(f"chunks/*/{file}")]
    for path in [*(folder.path / name for name in (*FROM_ALL_SCHEMES, *files)), *in_chunks]:
        if path.exists():
            target = folder.path / aside / path.relative_to(folder.path)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.rename(target)
    kept = f" What it gave before is in {folder.path / aside}." if folder.has(aside) else ""
    log.info(
        "The %s of %s has changed, so it is solved again.%s", what, " and ".join(schemes), kept
    )
