"""Redraw the pictures of the manual's examples: python benchmarks/pictures.py docs/index.md ..."""

import argparse
import re
from pathlib import Path

import matplotlib.pyplot as plt

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    plt.rcParams |= {"figure.figsize": (8, 2.9), "figure.constrained_layout.use": True}
    # The examples must leave their figures open.
    plt.switch_backend("Agg")
    for page in parser.parse_args().pages:
        namespace: dict[str, object] = {}
        # A picture straight after an example is that example's.
        pattern = r"(?ms)^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\((\S*_\d\.png)\))?"
        for example, picture in re.findall(pattern, page.read_text()):
            exec(example, namespace)
            if picture:
                plt.savefig(page.parent / picture, dpi=100)
            plt.close("all")
