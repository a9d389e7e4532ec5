"""Bring into the built manual what lies outside docs/: the README, the notebook and the linked files."""

import json
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"(?<=\]\()[^):#]+(?=[)#])")


def on_files(files, config):
    def add(name, text, inclusion=InclusionLevel.INCLUDED):
        if name not in files.src_uris:
            files.append(File.generated(config, name, content=text, inclusion=inclusion))

    def relinked(source, text, depth):
        def link(match):
            target = (source.parent / match[0]).resolve()
            if not target.is_file():
                return match[0]  # for MkDocs to report
            if target == ROOT / "README.md":
                name = "index.md"
            elif target.is_relative_to(ROOT / "docs"):
                name = target.relative_to(ROOT / "docs").as_posix()
            else:
                path = target.relative_to(ROOT)
                name = (
                    path.with_suffix(".md").as_posix() if path.suffix == ".ipynb" else f"{path.as_posix()}.md"
                )
                if path.suffix != ".ipynb":
                    listing = (
                        f"# {path.as_posix()}\n\n````{path.suffix[1:]}\n{target.read_text('utf-8')}````\n"
                    )
                    add(name, listing, InclusionLevel.NOT_IN_NAV)
            return "../" * depth + name

        return LINK.sub(link, text)

    for page in files.documentation_pages():
        page.content_string = relinked(Path(page.abs_src_path), page.content_string, 0)
    readme, notebook = ROOT / "README.md", ROOT / "examples" / "tutorial.ipynb"
    add("index.md", relinked(readme, readme.read_text("utf-8"), 0))
    add("examples/tutorial.md", relinked(notebook, as_markdown(notebook), 1))
    colours = HtmlFormatter().get_style_defs(".highlight")
    add("manual.css", colours + "\n" + Path(__file__).with_name("manual.css").read_text("utf-8"))
    return files


def as_markdown(notebook):
    """Its text, its code, and what that printed and drew when the notebook was last saved."""
    parts = []
    for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                picture = "".join(data["image/png"]).strip()
                parts.append(
                    f'<img alt="The figure that this code draws" src="data:image/png;base64,{picture}">'
                )
            else:
                parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    return "\n\n".join(parts)
