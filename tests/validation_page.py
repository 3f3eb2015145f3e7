"""Collects what the validation tests measure, and draws docs/validation.md from it."""

from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
TABLE_START, TABLE_END = "<!-- table -->", "<!-- end of table -->"


class Page:
    def __init__(self):
        self.rows, self.panels = [], []

    def check(self, case, quantity, ours, reference, low, high):
        """Record a value beside its reference, and require it to lie in a range."""
        met = low <= ours <= high
        bounds = (
            f"at most {high:.5g}" if low == 0 else f"at least {low:.5g}" if high > 1e99 else f"{low:.5g} to {high:.5g}"
        )
        self.rows.append([case, quantity, f"{ours:.5g}", reference, bounds, "yes" if met else "**no**"])
        assert met, f"{case}: {quantity} is {ours}, and should be {bounds}"

    def near(self, case, quantity, ours, value, source, within):
        self.check(case, quantity, ours, f"{value:g} ({source})", value * (1 - within), value * (1 + within))

    def plot(self, title, labels, ours, reference=None, **axes):
        """`ours` and `reference` map a curve's name to its x and y."""
        self.panels.append((title, labels, ours, reference or {}, axes))

    def write(self):
        lines = [["Case", "Quantity", "romflow", "Reference", "Required", "Met"], ["---"] * 6, *self.rows]
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        text = (DOCS / "validation.md").read_text()
        head, tail = text[: text.index(TABLE_START)], text[text.index(TABLE_END) :]
        (DOCS / "validation.md").write_text(f"{head}{TABLE_START}\n\n{table}\n\n{tail}")

        rows = -(-len(self.panels) // 3)
        figure = Figure(figsize=(13, 3.4 * rows), layout="constrained")
        for place, (title, labels, ours, reference, axes) in enumerate(self.panels, start=1):
            panel = figure.add_subplot(rows, 3, place, title=title, xlabel=labels[0], ylabel=labels[1])
            for name, (x, y) in ours.items():
                panel.plot(x, y, ".", markersize=3.5, label=name)
            for name, (x, y) in reference.items():
                panel.plot(x, y, color="black", linewidth=0.9, label=name)
            panel.set(**axes)
            panel.legend(frameon=False)
        figure.savefig(DOCS / "validation.png", dpi=80)
