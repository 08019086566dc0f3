"""Draw the pictures in docs/images: python docs/make_figures.py"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from nhsurv import distributions

DOCS = Path(__file__).parent
SHAPES = {
    "nh": [(0.5, 3), (1, 1), (2, 0.3)],
    "nhl": [(1.5, 0.5, 0.5), (0.6, 5, 0.1), (0.1, 15, 1.5)],
    "enh": [(1.5, 0.5, 2), (0.6, 1, 0.7), (3, 0.2, 0.4), (0.5, 8, 8)],
    "egnh": [(1.5, 0.5, 2, 2), (0.6, 1, 1, 0.7), (3, 0.3, 0.5, 0.4), (0.4, 6, 2.5, 6)],
    "wnh": [(1, 0.6, 0.5, 1), (0.2, 1, 3, 0.7), (1, 0.8, 0.7, 0.4), (0.05, 9, 300, 2.5)],
    "egee": [(1, 2, 1.5, 2), (1, 0, 0.6, 0.5), (0.5, 5, 4, 0.35), (1, 0, 2, 1)],
}


def save(name):
    plt.savefig(DOCS / "images" / f"{name}.png", dpi=90, bbox_inches="tight")
    plt.close("all")


def draw_from_page(page):
    """Run a page's code, and save what a block draws under the name of the picture that follows it."""
    scope = {}
    pattern = r"```python\n(.*?)```|images/([\w-]+)\.png\)"
    for code, picture in re.findall(pattern, page.read_text("utf-8"), re.DOTALL):
        if picture:
            save(picture)
        else:
            plt.close("all")
            exec(code, scope)


def hazard_shapes():
    times, colours = np.linspace(0.01, 3, 300), {}
    _, axes = plt.subplots(2, 3, figsize=(12, 6.5), sharex=True, sharey=True, layout="constrained")
    for ax, (name, members) in zip(axes.flat, SHAPES.items(), strict=True):
        for values in members:
            law = getattr(distributions, name)(*values)
            colour = colours.setdefault(law.hazard_shape(), f"C{len(colours)}")
            ax.plot(times, law.hazard(times), color=colour, label=f"{law.hazard_shape()} {values}")
        ax.set(
            title=f"{name}({', '.join(law.dist.family.parameter_names)})", xlabel="Time", ylabel="Hazard", ylim=(0, 3.5)
        )
        ax.legend(fontsize="small", loc="upper right")
        ax.label_outer()
    save("hazard-shapes")


if __name__ == "__main__":
    hazard_shapes()
    for page in (
        DOCS.parent / "README.md",
        DOCS / "tutorial.md",
        DOCS / "guides/reliability.md",
        *DOCS.glob("cases/*"),
    ):
        draw_from_page(DOCS / page)
