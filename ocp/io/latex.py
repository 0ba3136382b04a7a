"""Any text as ASCII that LaTeX typesets with no package."""

from __future__ import annotations

import unicodedata

TEXT = {c: "\\" + c for c in "&%$#_{}"} | {c: "{" + c + "}" for c in "[]*`"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r'\texttt{"}',
    "ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ø": r"\o{}",
    "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "–": "--", "—": "---", "‘": "{`}", "’": "{'}",
    "“": "{``}", "”": "{''}",
}  # fmt: skip
GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"  # LaTeX has no names for those that look Latin
MATH = {
    "−": "-", "×": r"\times", "·": r"\cdot", "±": r"\pm", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq",
    "≈": r"\approx", "∞": r"\infty", "∇": r"\nabla", "∂": r"\partial", "∫": r"\int", "√": r"\surd",
    "→": r"\rightarrow", "‖": r"\|", "°": r"^\circ", "ε": r"\varepsilon", "λ": r"\lambda",
    "Λ": r"\Lambda",
}  # fmt: skip
ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u",
    "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0327": "c",
}  # fmt: skip


def escaped(text: str) -> str:
    """A character that LaTeX lacks is shown by its number, as in ``[U+4E2D]``."""
    return "".join(map(_character, unicodedata.normalize("NFC", text.replace("--", "-\0-"))))


def _character(c: str) -> str:
    if c == "\0":  # between two hyphens, which would join into a dash
        return "{}"
    if c in TEXT or (c.isascii() and c.isprintable()):
        return TEXT.get(c, c)
    if c in MATH:
        return f"${MATH[c]}$"
    if c in GREEK:
        name = unicodedata.name(c).split()[-1]
        return f"$\\{name.lower() if c.islower() else name.title()}$"
    plain = unicodedata.normalize("NFKD", c)
    kind = unicodedata.decomposition(c)
    if len(plain) == 2 and plain[0].isascii() and plain[1] in ACCENTS:
        return f"\\{ACCENTS[plain[1]]}{{{_character(plain[0])}}}"
    if kind.startswith(("<super>", "<sub>")):
        script = "superscript" if kind.startswith("<super>") else "subscript"
        return f"\\text{script}{{{''.join(map(_character, plain))}}}"
    if kind.startswith("<") and plain != c:  # a variant, such as the micro sign
        return "".join(map(_character, plain))
    return f"{{[}}U+{ord(c):04X}{{]}}"
