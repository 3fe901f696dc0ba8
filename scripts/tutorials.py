"""Run the tutorials at full size, and write their output and pictures back into docs/tutorials.

A page is the only copy of its code. What a ``python`` block prints goes into a ``text`` block right
after it, and the figure that it draws goes into the file of the image that follows.
"""

import argparse
import contextlib
import io
import re
from pathlib import Path
from typing import NamedTuple

import matplotlib
import torch
from matplotlib import pyplot
from PIL import Image

PAGES = {
    page.stem: page
    for page in sorted((Path(__file__).resolve().parents[1] / "docs" / "tutorials").glob("*.md"))
}
_BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?"
    r"(?P<image>\n!\[[^]]*\]\((?P<picture>[^)]+)\)\n)?",
    re.M | re.S,
)


class Run(NamedTuple):
    """A page's variables, the figure of each of its images, and its text with the new output."""

    names: dict
    figures: dict
    text: str


def run(page, seed=0, sizes=None):
    """Run a page's blocks in order. ``sizes`` replace constants that its first block defines."""
    matplotlib.use("Agg")
    torch.manual_seed(seed)
    text, names, figures = page.read_text(encoding="utf-8"), {"__name__": page.stem}, {}
    sizes = sizes or {}

    def run_block(block):
        line = text.count("\n", 0, block.start("code"))
        with contextlib.redirect_stdout(io.StringIO()) as output:
            # The blank lines make a traceback name the line of the page.
            exec(compile("\n" * line + block["code"], page, "exec"), names)
        if unknown := sizes.keys() - names.keys():
            raise ValueError(f"The first block of {page.name} does not define {sorted(unknown)}.")
        names.update(sizes)
        drawn = [pyplot.figure(number) for number in pyplot.get_fignums()]
        pyplot.close("all")
        if len(drawn) != bool(block["picture"]):
            raise ValueError(
                f"The block at line {line} of {page.name} draws {len(drawn)} figures. It must draw "
                "one if an image follows it, and none otherwise."
            )
        if drawn:
            figures[block["picture"]] = drawn[0]
        printed = re.sub(r" +$", "", output.getvalue(), flags=re.M)
        shown = f"\n```text\n{printed}```\n" if printed else ""
        return f"```python\n{block['code']}```\n{shown}{block['image'] or ''}"

    pyplot.close("all")
    return Run(names, figures, _BLOCK.sub(run_block, text))


def rewrite(page, seed=0):
    _, figures, text = run(page, seed)
    page.write_text(text, encoding="utf-8")
    for name, figure in figures.items():
        figure.savefig(drawn := io.BytesIO(), dpi=100)
        # A palette makes the file a third of the size.
        small = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
        small.save(page.parent / name, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PAGES, default=list(PAGES))
    parser.add_argument("--data", type=Path, default=".", help="the folder of the data files")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with contextlib.chdir(options.data):
        for chosen in options.only:
            rewrite(PAGES[chosen], options.seed)
