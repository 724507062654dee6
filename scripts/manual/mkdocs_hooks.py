"""What MkDocs needs to make a site of pages that are written to be read in a clone."""

import re
from pathlib import Path

from mkdocs.structure.files import File

HERE = Path(__file__).parent
README = HERE.parent.parent / "README.md"


def on_config(config):
    """List the pages as the README last links to them, which is in its contents. Any others follow."""
    docs, readme = Path(config.docs_dir), README.read_text(encoding="utf-8")
    pages = sorted(path.relative_to(docs).as_posix() for path in docs.rglob("*.md"))
    places = {page: readme.rfind(f"](docs/{page})") for page in pages}
    pages.sort(key=lambda page: (places[page] < 0, places[page]))
    tutorials = [page for page in pages if page.startswith("tutorials/")]
    sections = {"Tutorials": tutorials, "Manual": [page for page in pages if page not in tutorials]}
    config.nav = [{"Home": "index.md"}, *({title: listed} for title, listed in sections.items() if listed)]


def on_files(files, config):
    home = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "manual.css", abs_src_path=str(HERE / "manual.css")))


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(\.\./((?:\.\./)*)README\.md", r"](\1index.md", markdown)
