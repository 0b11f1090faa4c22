"""For MkDocs: the README is the home page, and each file that a page links to outside docs/ gets a page."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")


def _page_of(path: str) -> str:
    return "index.md" if path == "README.md" else f"source/{path}.md"


def on_files(files: Any, config: Any) -> Any:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    linked = {path for page in files.documentation_pages() for path in OUTSIDE.findall(page.content_string)}
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for path in sorted(linked - {"README.md"}):
        text = f"# {path}\n\n```{Path(path).suffix[1:]}\n{(ROOT / path).read_text(encoding='utf-8')}```\n"
        files.append(
            File.generated(config, _page_of(path), content=text, inclusion=InclusionLevel.NOT_IN_NAV)
        )
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return OUTSIDE.sub(lambda link: f"]({_page_of(link[1])})", markdown)
