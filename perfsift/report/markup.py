"""Escapes users' text for GitHub's Markdown, and cuts documents to the size of a comment."""

import re
from collections.abc import Iterable, Sequence

from perfsift.core.errors import printable

LONGEST = 65_000  # bytes. A comment may have 65,536 characters, and a step summary 1 MiB

_LONGEST_TEXT = 300
_MARKUP = re.compile(r"[\\`*\[\]<>|~&$!]|(?<![^\W_])_|_(?![^\W_])|^[-+#=]|(?<=\d)[.)](?=\s)")
# GitHub looks for mentions, references, addresses and emoji after it has undone the escapes.
_LIVE = re.compile(r"[@#](?=\w)|:(?=//|[a-z_+-][\w+-]*:)|(?<=\bwww)\.|(?<=\bGH)-(?=\d)", re.IGNORECASE)


def plain(text: str, longest: int = _LONGEST_TEXT) -> str:
    unlinked = _LIVE.sub("\\g<0>\N{ZERO WIDTH SPACE}", _one_line(text, longest))
    return _MARKUP.sub(r"\\\g<0>", unlinked)


def code(text: str) -> str:
    line = _one_line(text, _LONGEST_TEXT)
    return f"<code>{plain(text)}</code>" if "`" in line or "|" in line else f"`{line}`" if line else ""


def link(label: str, url: str) -> str:
    """`label` is Markdown already."""
    target = re.sub(r"[\s<>()|\\`]", lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), url)
    return f"[{label}]({target})" if url else label


def fenced(lines: Iterable[str], language: str) -> str:
    body = "\n".join(printable(line[:_LONGEST_TEXT]) for line in lines)
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", body))])
    return f"{fence}{language}\n{body}\n{fence}"


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], room: int = LONGEST // 2) -> str:
    """Return a table of the rows that fit, and a count of the rest. A heading that ends in a colon is over figures."""
    lines = [
        _row([heading.rstrip(":") for heading in headings]),
        _row(["---:" if heading[-1:] == ":" else "---" for heading in headings]),
    ]
    kept, left_out = _fitting(map(_row, rows), room)
    return "\n".join(lines + kept) + f"\n\nAnd {left_out:,} more, which `--format json` has." * bool(left_out)


def document(essential: Iterable[str], optional: Iterable[str] = ()) -> str:
    """Return the blocks that fit a comment, each whole, and a count of the rest."""
    kept, left_out = _fitting(filter(None, [*essential, *optional]), LONGEST - 100)
    return "\n\n".join(kept + [f"{left_out:,} more sections did not fit."] * bool(left_out)) + "\n"


def _fitting(blocks: Iterable[str], room: int) -> tuple[list[str], int]:
    kept, left_out = [], 0
    for block in blocks:
        room -= len(block.encode()) + 2
        if room < 0:
            left_out += 1
        else:
            kept.append(block)
    return kept, left_out


def _row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _one_line(text: str, longest: int) -> str:
    return printable(text[:longest].replace("\t", " ").strip()) + "…" * (len(text) > longest)
