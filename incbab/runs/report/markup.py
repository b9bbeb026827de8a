"""HTML pieces. Every text passes through `escape` here, so a file's name is never markup."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template


def _number(value: float) -> str:
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 1e3 else f"{value:.4g}"


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f'<td class="number" data-value="{value}">{_number(value)}</td>'
    return f"<td>{escape('' if value is None else str(value))}</td>"


def table(name: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f'<th scope="col"><button>{escape(column)}</button></th>' for column in columns)
    body = "\n".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in rows)
    content = f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
    return f'<div class="scroll"><table id="{escape(name)}">{content}</table></div>'


def figure(png: bytes, description: str, captioned: bool = False) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    image = f'<img alt="{escape(description)}" src="{source}">'
    return (
        f'<figure class="small">{image}<figcaption>{escape(description)}</figcaption></figure>'
        if captioned
        else f"<figure>{image}</figure>"
    )


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def section(title: str, *parts: str, alarm: bool = False) -> str:
    start = '<section class="alarm">' if alarm else "<section>"
    return f"{start}<h2>{escape(title)}</h2>{''.join(parts)}</section>"


def document(sections: Iterable[str]) -> str:
    template = Template((files("incbab") / "assets/report.html").read_text(encoding="utf-8"))
    return template.substitute(body="\n".join(sections))


def is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b"<title>incbab report</title>" in file.read(1024)
