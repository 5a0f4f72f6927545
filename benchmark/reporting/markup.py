"""Tables in Markdown and LaTeX, where users' text must stay text."""

import re
import unicodedata

from gossipleak.benchmark.reporting.cells import grid
from gossipleak.benchmark.reporting.parts import Table

_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # after a row's end, these would be read as its arguments
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    '"': r'\texttt{"}',
    **{char: f"{{\\{name}}}" for char, name in zip("ßøØłŁæÆ", ["ss", "o", "O", "l", "L", "ae", "AE"])},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc")
)


def _markdown_text(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|~$!]", r"\\\g<0>", " ".join(text.split()))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def markdown(table: Table) -> str:
    columns = grid(table)
    rows = [
        [column.name for column in columns],
        ["---:" if column.numeric else "---" for column in columns],
        *(map(_markdown_text, texts) for texts in zip(*(column.texts for column in columns))),
    ]
    lines = [f"| {' | '.join(row)} |" for row in rows] if columns else []
    return "\n".join([*lines, *(f"\n{_markdown_text(note)}" for note in table.notes), ""])


def _latex_char(char: str) -> str:
    """Plain pdflatex stops at a letter that its fonts lack, so such a letter is spelt by its number."""
    if char in _LATEX or " " <= char <= "~":
        return _LATEX.get(char, char)
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"(U+{ord(char):04X})"


def _latex_text(text: str, numeric: bool = False) -> str:
    text = "".join(map(_latex_char, unicodedata.normalize("NFC", text)))
    return re.sub("^-", "$-$", text) if numeric else text.replace("--", "-{}-")


def latex(table: Table) -> str:
    """A bare tabular, for the author's own table environment."""
    columns = [column for column in grid(table) if column.name != "note"]
    headings = [
        r"\shortstack[" + "lr"[c.numeric] + "]{" + _latex_text(c.heading).replace(" ", r"\\ ", 1) + "}"
        for c in columns
    ]
    body = zip(*([_latex_text(text, column.numeric) for text in column.texts] for column in columns))
    lines = [
        r"% Needs \usepackage{booktabs}. To fit a page, wrap it in \resizebox{\textwidth}{!}{...}.",
        *(f"% {_latex_text(' '.join(note.split()))}" for note in table.notes),
        r"\begin{tabular}{" + ("".join("lr"[column.numeric] for column in columns) or "l") + "}",
        r"\toprule",
        " & ".join(headings) + r" \\",
        r"\midrule",
        *(" & ".join(row) + r" \\" for row in body),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join([*lines, ""])
