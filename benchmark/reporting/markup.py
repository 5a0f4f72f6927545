"""Tables in Markdown and LaTeX, where users' text must stay text."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

from gossipleak.benchmark.reporting import cells
from gossipleak.benchmark.reporting.cells import Column
from gossipleak.benchmark.reporting.parts import Card, Table, footnotes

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


def _markdown_rows(rows: Iterable[Iterable[str]]) -> list[str]:
    return [f"| {' | '.join(row)} |" for row in rows]


def markdown(table: Table) -> str:
    """Headed by the CSV file's column names, which a list below explains."""
    columns = cells.columns(table, without=())
    header = [column.name for column in columns]
    alignment = ["---:" if column.numeric else "---" for column in columns]
    body = [map(_markdown_text, texts) for texts in zip(*(column.texts for column in columns))]
    meanings = [
        f"- `{column.name}`: {_markdown_text(column.meaning)}." for column in columns if column.meaning
    ]
    blocks = [_markdown_rows([header, alignment, *body]) if columns else [], meanings]
    blocks += [[_markdown_text(note)] for note in table.notes]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def markdown_card(card: Card) -> str:
    grid = card.grid
    marks = footnotes(entry.note for _, entries in grid.rows for entry in entries)
    rows = [["", *map(_markdown_text, grid.columns)], ["---", *["---:"] * len(grid.columns)]]
    for name, entries in grid.rows:
        texts = [f"{entry.text} [{marks[entry.note]}]" if entry.note else entry.text for entry in entries]
        rows.append([_markdown_text(text) for text in (name, *texts)])
    blocks = [
        [f"# {_markdown_text(grid.title)}"],
        _markdown_rows(rows),
        [_markdown_text(card.key)],
        [f"{number}. {_markdown_text(note)}" for note, number in marks.items()],
        ["## Not tested"],
        [f"- {_markdown_text(text)}" for text in card.untested],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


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


def _latex_heading(column: Column) -> str:
    lines = _latex_text(column.heading).replace(" ", r"\\ ", 1)
    return rf"\shortstack[{'r' if column.numeric else 'l'}]{{{lines}}}"


def _latex_notes(notes: Iterable[str], columns: Sequence[Column]) -> list[str]:
    """Rows under the table, wrapped so that they are no wider than it."""
    width = sum(max(map(len, column.texts)) + 2 for column in columns)
    lines = [line for note in notes for line in textwrap.wrap(note, max(width, 60))]
    return [
        rf"\multicolumn{{{max(len(columns), 1)}}}{{l}}{{\footnotesize {_latex_text(line)}}} \\"
        for line in lines
    ]


def latex(table: Table) -> str:
    """A bare tabular, for the author's own table environment."""
    columns, remarks = cells.with_footnotes(cells.columns(table))
    meanings = " ".join(f"{column.heading}: {column.meaning}." for column in columns if column.meaning)
    body = zip(*([_latex_text(text, column.numeric) for text in column.texts] for column in columns))
    alignment = "".join("r" if column.numeric else "l" for column in columns)
    lines = [
        r"% Needs \usepackage{booktabs}. To fit a page, wrap it in \resizebox{\textwidth}{!}{...}.",
        rf"\begin{{tabular}}{{{alignment or 'l'}}}",
        r"\toprule",
        " & ".join(map(_latex_heading, columns)) + r" \\",
        r"\midrule",
        *(" & ".join(row) + r" \\" for row in body),
        r"\bottomrule",
        *_latex_notes([*remarks, meanings, *table.notes], columns),
        r"\end{tabular}",
    ]
    return "\n".join([*lines, ""])
