"""What a column's header, or a variable's name, says about its quantity and its unit."""

import re

_ALONE = r"^((index|idx) )?{}( (index|idx|id))?$"  # in x [m], m is no atom
_WORDS = {
    # Units. Grad is German for degrees.
    "deg": r"deg|\bgrad\b",
    "rad": r"(?<!g)rad(ian)?s?\b",
    "db": r"\bdb(?![mi]\b)|db\b|decibel|\blog ?mag",
    "linear": r"\blin(ear)?\b",
    "percent": r"percent",
    "neper": r"\bnp\b|neper",
    "pi": r"\bpi\b",
    "watts": r"\bdb ?[mw]\b|\b[mu]? ?w$|watt",
    # Quantities. HFSS writes ang_deg(S...) for a phase, and Theta [deg] for a direction.
    "phase": r"(?<!al)pha|\bph\b|\barg(ument)?\b|\bc?ang (deg|rad) s",
    "angle": r"\bc?ang(le)?\b",
    "symbol": r"\b(theta|phi)\b|[θφϕ]",
    "geometric": r"rotat|incid|orient|scan|azim|elev|twist|tilt",
    "magnitude": r"(?<![a-z])(amp(?!s\b|ere)|mag|abs\b|betrag)",
    "loss": r"loss(?!less)|atten|\bil\b|d(ä|ae)mpf",
    "power": r"ttance|ctance|power|efficien|squared|\bsq\b|intensit",
    "transmission": r"trans|insertion|\bs ?(21|12)|\bil\b",
    "reflection": r"refl|return|\bs ?(11|22)",
    "gain": r"gain|level",
    "cross": r"cross|\bx ?pol|isolat",
    "real": r"\b(re|real)\b",
    "imaginary": r"\b(im|imag|imaginary)\b",
    "frequency": r"freq|\b[kmgt]?hz\b|\b[gmt] hz\b|^f$|wavelength",
    # The axes of a channel file.
    "realization": r"\b(reali[sz]ation|trial|sample|drop|snapshot|batch|run|mc)s?\b|"
    + _ALONE.format("b"),
    "user": r"\b(user|ue|rx|receiver)s?\b(?! ant)|" + _ALONE.format("k"),
    "atom": r"(?<!rx )(?<!ue )\b(atom|elem(ent)?|ant(enna)?)s?\b|" + _ALONE.format("m"),
    "row": r"\b(i?y|row)\b",
    "column": r"\b(i?x|col(umn)?)\b",
    "path": r"\b(path|ray|tap)s?\b(?! ?(loss|gain))",
    "subcarrier": r"\b(sub ?carrier|sc|tone)s?\b",
}
_SIGNS = {"°": "deg", "º": "deg", "∠": "phase", "|": "mag", "%": "percent", "dB": "db"}
_SIGNS |= {"²": "squared", "^2": "squared", "**2": "squared", "π": "pi"}
# S(2,1), HFSS's S(Port2:1,Port1:1), and CST's S2,1 and SZmax(1),Zmin(1)
_PORTS = re.compile(r"\bS(?:\((\w+)(?::\w+)?, ?(\w+)(?::\w+)?\)|(\w+)(?:\(\d\))?,(\w+))")


class Header:
    """``header.says("deg", "rad")`` tells whether it has any of those keys of ``_WORDS``."""

    def __init__(self, name: str) -> None:
        for sign, word in _SIGNS.items():
            name = name.replace(sign, f" {word} ")
        name = _PORTS.sub(lambda s: "S11" if len({*s.groups()} - {None}) == 1 else "S21", name)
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
        angle = self.says("angle", "deg", "rad")
        if self.says("phase") or (angle and self.subject and not self.says("geometric")):
            return 3
        if self.says("angle") and not self.says("geometric"):
            return 2
        return int(angle or self.says("symbol"))

    @property
    def amplitude_rank(self) -> int:
        """2 if it names an amplitude in any unit, 1 if hardly the wanted one, or else 0."""
        named = self.subject or self.says("db", "linear", "magnitude", "loss", "power", "gain")
        if not named or self.phase_rank or self.says("real", "imaginary"):
            return 0
        return 1 if self.says("cross", "watts") else 2

    @property
    def subject(self) -> str | None:
        """``reflection`` or ``transmission``, if it says which it describes."""
        return next(filter(self.says, ("reflection", "transmission")), None)
