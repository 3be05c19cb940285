"""Tables for the docs, and their places in docs/benchmarks.md."""

import re
from argparse import ArgumentParser
from collections.abc import Iterable, Sequence
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)


def _cell(value: object) -> str:
    return " ".join(str(value).split()).replace("|", "\\|")


def parser(name: str, description: str | None) -> ArgumentParser:
    """The command line of a benchmark whose tables are in the docs."""
    made = ArgumentParser(prog=f"python -m benchmarks.{name}", description=description)
    made.add_argument("--write", action="store_true", help="put the tables in docs/benchmarks.md")
    return made


def publish(name: str, text: str, write: bool, page: Path = PAGE) -> None:
    """Print the text. With `write`, also put it between the page's two comments of this name."""
    print(text, end="\n\n", flush=True)
    if write:
        first, last = f"<!-- {name} -->", f"<!-- end of {name} -->"
        place, old = re.compile(f"{first}.*?{last}", re.DOTALL), page.read_text(encoding="utf-8")
        new, found = place.subn(lambda _: f"{first}\n\n{text}\n\n{last}", old)
        if found != 1:
            raise LookupError(f"{page} must have one pair of comments {first} and {last}.")
        page.write_text(new, encoding="utf-8")
