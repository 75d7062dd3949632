"""Hooks of MkDocs, which keep the pages plain Markdown.

The README becomes the home page, each section of `api.md` a page of its names' docstrings, and each
formula MathML, which browsers draw without a script.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
NAME = re.compile(r"`([\w.]+)`")
FIRST_CELL = re.compile(r"^\| `[^|]+", re.MULTILINE)
FORMULA = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)


def api_pages():
    """The title and the text of each, by its path."""
    pages = {}
    for section in (ROOT / "docs" / "api.md").read_text().split("\n## ")[1:]:
        title = section.partition("\n")[0]
        names = NAME.findall("".join(FIRST_CELL.findall(section)))
        text = "\n\n".join([f"# {title}", *(f"::: jaxtree.{name}" for name in names)])
        pages[f"api/{title.lower().replace(' ', '-')}.md"] = title, text
    return pages


def on_config(config):
    config.nav[-1]["API"][1:] = [{title: path} for path, (title, _) in api_pages().items()]


def on_files(files, config):
    home = (ROOT / "README.md").read_text().replace("](docs/", "](")
    for path, (_, text) in {"index.md": ("", home), **api_pages()}.items():
        files.append(File.generated(config, path, content=text))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        return FIRST_CELL.sub(lambda cell: NAME.sub(r"[`\1`][jaxtree.\1]", cell[0]), markdown)
    return markdown.replace("```text\n", "```{.text .output .no-copy}\n")


def on_page_content(content, **_):
    def mathml(formula):
        return convert(
            html.unescape(formula[2]), display="block" if formula[1] == "[" else "inline"
        )

    return FORMULA.sub(mathml, content)
