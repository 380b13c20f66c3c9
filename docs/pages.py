"""Run the manual's pages.

A page is plain Markdown, so that it can be read in the repository. Its ``python`` blocks run in order. In the
tutorials, an ``output`` block after one holds what it prints, and a test keeps that true. To write those anew:

    python docs/pages.py docs/tutorials/*.md
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```output\n.*?^```\n)?", re.S | re.M)
# How tables are printed, here and on the site.
PRINTING = ("display.width", 140, "display.max_columns", 30, "display.max_colwidth", 70, "display.precision", 3)
SET_UP = f"""
import warnings, textwrap, pandas
pandas.set_option(*{PRINTING!r})
warnings.formatwarning = lambda message, kind, *_, **__: textwrap.fill(f"{{kind.__name__}}: {{message}}", 100) + "\\n"
get_ipython().ast_node_interactivity = "none"
%matplotlib inline
%config InlineBackend.figure_formats = ["retina"]
"""


def as_notebook(text):
    """For MyST-NB, which builds the site with each block's output and figures below it."""
    from nbformat import v4

    pieces = BLOCK.split(text)
    cells = [(v4.new_code_cell if k % 2 else v4.new_markdown_cell)(piece.strip("\n")) for k, piece in enumerate(pieces)]
    if len(cells) > 1:
        cells.insert(1, v4.new_code_cell(SET_UP, metadata={"tags": ["remove-cell"]}))
    kernel = {"name": "python3", "display_name": "Python", "language": "python"}
    return v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def with_output(text):
    """The page with what each block prints now."""
    import pandas as pd

    from skttemu import set_labels

    names = {"__name__": "__main__"}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[1], names)
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return f"```python\n{block[1]}```\n" + f"\n```output\n{output}```\n" * bool(output)

    with pd.option_context(*PRINTING), set_labels(), tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return BLOCK.sub(run, text)


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:]):
        page.write_text(with_output(page.read_text("utf-8")), "utf-8")
