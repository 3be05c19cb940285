"""Names in running text, and tables for a terminal and a notebook."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

# A message names this many items, and counts the rest.
_MOST_LISTED = 5


def listed(names: list[str]) -> str:
    """A few names in running text."""
    shown, rest = ", ".join(names[:_MOST_LISTED]), len(names) - _MOST_LISTED
    return f"{shown} and {rest} more" if rest > 0 else shown


def printable(text: str) -> str:
    """The text with its line breaks and escape codes spelled out, as they would wreck a table."""
    return text if text.isprintable() else repr(text)[1:-1]


def text_table(rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns: a label on the left, figures on the right, and last a note."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        [row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:-1]), row[-1]]
        for row in cells
    )
    return "\n".join("  ".join(line).rstrip() for line in lines)


def html_table(rows: Iterable[Sequence[str]], headings: Sequence[str] = ()) -> str:
    """The same for a notebook."""
    import html  # slow to import, and only notebooks need it

    def line(tag: str, row: Sequence[str]) -> str:
        return (
            "<tr>"
            + "".join(f"<{tag}>{html.escape(printable(cell))}</{tag}>" for cell in row)
            + "</tr>"
        )

    head = f"<thead>{line('th', headings)}</thead>" if headings else ""
    body = "".join(line("td", row) for row in rows)
    # These classes keep a notebook from reading the text between two $ signs as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{body}</tbody></table>'
