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
    "transmission": r"trans(?!ist)|insertion|\bs ?(21|12)|\bil\b",
    "reflection": r"refl|return|\bs ?(11|22)",
    "gain": r"gain|level",
    "cross": r"cross|\bx ?pol|isolat",
    "foreign": r"delay|swr|\b(m?v|[fpn]f|[pn]s|[mun]m)$",  # no amplitude, whatever it is of
    "condition": r"\b(theta|phi|temp\w*|stimulus|f ?0)\b|[θφ]|incid|scan|azim|elev|polari[sz]",
    "real": r"\b(re|real)\b",
    "imaginary": r"\b(im|imag|imaginary)\b",
    "frequency": r"freq|\b[kmgt]?hz\b|\b[gmt] hz\b|^f$",
    "wavelength": r"^(lambda|λ|wl)( ?0)?( in)?( [nuµμmc]?m)?$|wave ?length(?!s)",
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
_CST_PORT = r"((?:\d+|[XYZ]m(?:ax|in))(?:\(\d+\))?)"
_CST = rf"\bS{_CST_PORT},{_CST_PORT}"  # S2,1 and SZmax(1),Zmin(1)
# Beside those, HFSS's S(Port2:1,Port1:1), and S21
_PORTS = re.compile(rf"{_CST}|\bSt?\(([\w:]+), ?([\w:]+)\)|(?i:(?<![a-z])s_?(\d)(\d)(?!\d))")
_SIMULATOR = re.compile(rf"{_CST}|\bc?ang_(deg|rad)\w*\(|\b(arg|re|im)\(St?\(")
_STATED_ANGLE = re.compile(r"\bc?ang_(?:deg|rad)(?=.*\[(?:deg|rad)\])")


def side(port: str) -> str:
    """Return the port without its mode."""
    return re.split(r"[:(]", port)[0]


class Header:
    """A column's header. ``says("deg", "rad")`` tells whether it has any of those ``_WORDS``.

    Attributes:
        ports: If it names an S-parameter: where the wave leaves, and where it enters.
        is_simulators: True if it is written as HFSS or CST write theirs, with no minus before it.
    """

    def __init__(self, name: str) -> None:
        self.ports: tuple[str, str] | None = None
        self.is_simulators = bool(_SIMULATOR.search(name)) and not name.startswith("-")
        if named := _PORTS.search(name):
            out, into = filter(None, named.groups())
            self.ports = out, into
            name = name.replace(named[0], " S11 " if side(out) == side(into) else " S21 ")
        name = _STATED_ANGLE.sub("phase", name)  # HFSS gives ang_deg in the bracket's unit
        for sign, word in _SIGNS.items():
            name = name.replace(sign, f" {word} ")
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
        named = named and (self.says("db", "linear", "magnitude") or not self.says("foreign"))
        if not named or self.phase_rank or self.says("real", "imaginary"):
            return 0
        return 1 if self.says("cross", "watts") else 2

    @property
    def subject(self) -> str | None:
        """``reflection`` or ``transmission``, if it says which it describes."""
        return next(filter(self.says, ("reflection", "transmission")), None)
