"""A short document of lines and tables, as text and as HTML."""

from html import escape
from typing import NamedTuple


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    labels: int  # this many first columns are names, and the rest numbers


class Section(NamedTuple):
    title: str
    parts: list[str | Table]


def _printable(text: str) -> str:
    """Control characters in the user's labels must not drive their terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _table_lines(table: Table) -> list[str]:
    rows = [list(map(_printable, row)) for row in [table.header, *table.rows]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if at < table.labels else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def as_text(sections: list[Section]) -> str:
    blocks = []
    for title, parts in sections:
        lines = [_printable(title)]
        for part in parts:
            body = _table_lines(part) if isinstance(part, Table) else [_printable(part)]
            lines += [f"  {line}".rstrip() for line in body]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def _table_html(table: Table) -> str:
    def line(tag: str, cells: list[str]) -> str:
        sides = ["left" if at < table.labels else "right" for at in range(len(cells))]
        inner = (
            f'<{tag} style="text-align:{x}">{escape(c)}</{tag}>'
            for c, x in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    body = "".join(line("td", row) for row in table.rows)
    return f"<table><thead>{line('th', table.header)}</thead><tbody>{body}</tbody></table>"


def as_html(sections: list[Section]) -> str:
    pieces = []
    for title, parts in sections:
        pieces.append(f"<h4>{escape(title)}</h4>")
        pieces += [
            _table_html(x) if isinstance(x, Table) else f"<div>{escape(x)}</div>" for x in parts
        ]
    # These classes stop notebooks from typesetting what lies between two dollar signs.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(pieces) + "\n</div>"
