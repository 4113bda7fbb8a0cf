"""What a column's header, or a variable's name, says about its quantity and its unit."""

import re

_ALONE = r"^((index|idx) )?{}( (index|idx|id))?$"  # in x [m], m is no atom
_WORDS = {
    # Units. Grad is German for degrees.
    "deg": r"deg|\bgrad\b",
    "rad": r"(?<!g)rad(ian)?s?\b",
    "db": r"\bdb(?![mi]\b)|db\b|decibel",
    "linear": r"\blin(ear)?\b",
    "percent": r"percent",
    # Quantities. HFSS writes ang_deg(S...) for a phase, and Theta [deg] for a direction.
    "phase": r"(?<!al)pha|\bph\b|\barg\b|\bc?ang (deg|rad) s",
    "angle": r"\bc?ang(le)?\b",
    "symbol": r"\b(theta|phi)\b|[θφϕ]",
    "magnitude": r"(?<![a-z])(amp|mag|abs\b|betrag)",
    "loss": r"loss(?!less)|atten|\bil\b|d(ä|ae)mpf",
    "power": r"ttance|ctance|power|efficien|squared",
    "transmission": r"trans|insertion|\bs ?(21|12)|\bil\b",
    "reflection": r"refl|return|\bs ?(11|22)",
    "gain": r"gain|level",
    "real": r"\b(re|real)\b",
    "imaginary": r"\b(im|imag|imaginary)\b",
    "frequency": r"freq|\b[kmgt]?hz\b|\b[gmt] hz\b",
    # The axes of a channel file.
    "realization": r"\b(reali[sz]ation|trial|sample|drop|snapshot|batch|run|mc)s?\b|"
    + _ALONE.format("b"),
    "user": r"\b(user|ue|rx|receiver)s?\b(?! ant)|" + _ALONE.format("k"),
    "atom": r"(?<!rx )(?<!ue )\b(atom|elem(ent)?|ant(enna)?)s?\b|" + _ALONE.format("m"),
    "path": r"\b(path|ray|tap|cluster)s?\b(?! ?(loss|gain))",
    "subcarrier": r"\b(sub ?carrier|sc|tone)s?\b",
}
_SIGNS = {"°": "deg", "º": "deg", "∠": "phase", "|": "mag", "%": "percent", "dB": "db"}
_SIGNS |= {"²": "squared", "^2": "squared"}


class Header:
    """``header.says("deg", "rad")`` tells whether it has any of those keys of ``_WORDS``."""

    def __init__(self, name: str) -> None:
        for sign, word in _SIGNS.items():
            name = name.replace(sign, f" {word} ")
        name = re.sub(r"\bS\((\d), ?(\d)\)", r"S\1\2", name)
        words = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()
        self._keys = {key for key, pattern in _WORDS.items() if re.search(pattern, words)}

    @property
    def is_known(self) -> bool:
        """Whether it says anything."""
        return bool(self._keys)

    def says(self, *keys: str) -> bool:
        """Whether it has a word for any of these."""
        return not self._keys.isdisjoint(keys)

    @property
    def phase_rank(self) -> int:
        """How surely it names a phase, from 3 down to 0 for not at all."""
        if self.says("db") and not self.says("deg", "rad"):
            return 0
        signs = (self.says("deg", "rad", "symbol"), self.says("angle"), self.says("phase"))
        return max(rank * found for rank, found in enumerate(signs, start=1))

    @property
    def is_amplitude(self) -> bool:
        """Whether it names an amplitude in any unit."""
        quantities = ("db", "linear", "magnitude", "loss", "power", "gain")
        named = self.says(*quantities, "transmission", "reflection")
        return named and not self.phase_rank and not self.says("real", "imaginary")
