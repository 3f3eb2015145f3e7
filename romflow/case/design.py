"""The design of a case's training: the ranges of all its parameters, and the points at which the full model is run."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from romflow.case.parameters import FLOW_PARAMETERS, Parameters, boundary_keys, numeric_options, parameter_keys
from romflow.case.shapes import Shape
from romflow.errors import suggestion
from romflow.rom.parameters import DIGITS, Parameter, ParameterSamples, Values, label
from romflow.rom.spreading import default_count

#: The other keywords of a prediction, and the other columns of the tables in which parameters stand.
RESERVED_NAMES = frozenset(
    {"self", "dt", "end", "method", "name", "modes", "scheme", "accuracy", "gradients", "boundaries"}
    | {"time", "cl", "cd", "cm", "residual", "indicator", "extrapolated", "seconds", "status", "error"}
    | {"mean", "rms", "frequency"}
)


class Design:
    """Flow values, boundary values and shapes alike.

    Attributes:
        keys: of all that could vary, by name.
        ranges: of each parameter that does: as given, or else that of the points.
    """

    def __init__(self, table: Parameters, kinds: Mapping[str, str], shapes: Mapping[str, Shape]) -> None:
        self._table, self._kinds, self._shapes = table, kinds, shapes
        self.keys = parameter_keys(kinds, shapes)
        self.ranges: dict[str, tuple[float, ...]] = {}
        for name, ((home, *path), _) in self.keys.items():
            if home == "boundaries":
                given = table.boundaries.get(path[0], {}).get(path[1])
            else:
                given = shapes[name].range if home == "shapes" else getattr(table, name)
            values = [point[name] for point in table.points if name in point]
            if given or values:
                self.ranges[name] = given or (min(values), max(values))

    def naming_mistakes(self, probes: Collection[str]) -> Iterator[str]:
        """The other checks and the ranges make sense only without these."""
        table, boundary_names = self._table, [name for name, _ in boundary_keys(self._kinds)]
        taken = {*RESERVED_NAMES, *FLOW_PARAMETERS} - (set() if table.sideslip else {"sideslip"})
        for name in self._shapes:
            if not re.fullmatch(r"[^\W\d][\w-]*", name):
                yield f"shapes: {name!r} cannot name a shape: use letters, digits, _ and -, and start with a letter"
            elif name.lower().replace("-", "_") in taken or name in boundary_names:
                yield f"shapes.{name}: that name is taken: choose another"
            elif name in probes:
                yield f"shapes.{name}: a probe has that name: choose another"
        for marker, options in table.boundaries.items():
            if marker not in self._kinds:
                yield f"parameters.boundaries.{marker} is not in [boundaries]: {suggestion(marker, self._kinds)}"
                continue
            known = numeric_options(kind := self._kinds[marker])
            for option in options.keys() - known:
                remedy = suggestion(option, known) if known else "it has none"
                yield f"parameters.boundaries.{marker}.{option} is no numeric option of '{kind}': {remedy}"
        for name in dict.fromkeys(name for point in table.points for name in point if name not in self.keys):
            yield f"parameters.points cannot give {name!r}: {suggestion(name, self.keys)}"
        for name in {name for name in boundary_names if boundary_names.count(name) > 1}:
            paths = [key[1:] for other, (key, _) in boundary_keys(self._kinds) if other == name]
            if name in self.ranges or any(option in table.boundaries.get(marker, ()) for marker, option in paths):
                yield f"parameters: two boundary values would have the name '{name}': rename one of their markers"

    def mistakes(self) -> Iterator[str]:
        """Of which only the first is worth telling."""
        table, ranges = self._table, self.ranges
        if table.samples and (table.points or not ranges):
            yield "samples are spread over ranges: give a range such as mach = [0.5, 0.7], and no points"
        if any(set(point) != set(ranges) for point in table.points):
            yield f"each of the points must give {' and '.join(ranges)}"
        for name, (low, high) in ranges.items():
            if not low < high:
                yield f"{name} must run from a lower to a higher value, not from {low:g} to {high:g}"
            elif not table.points and f"{low:.{DIGITS}g}" == f"{high:.{DIGITS}g}":
                yield f"the range of {name} is lost in the {DIGITS} digits of spread points: widen it, or give points"
        if ranges and (table.samples or len(table.points) or 2) < 2:
            yield "a parametric model needs at least two points"
        if not ranges and (table.greedy or table.points):
            yield "give a range such as mach = [0.5, 0.7], or points"

    @property
    def box(self) -> ParameterSamples:
        return ParameterSamples.box({Parameter(n, self.keys[n].logarithmic): ends for n, ends in self.ranges.items()})

    def samples_at(self, points: Sequence[Values]) -> ParameterSamples:
        """The stated points, or those and later ones."""
        count = None if self._table.points else self._table.samples or default_count(len(self.ranges))
        return self.box.sampled_at(points, count)

    @property
    def stated_points(self) -> list[Values]:
        """The training points without the greedy ones. Without parameters, one empty point."""
        if not self.ranges:
            return [{}]
        table = self._table
        points = self.samples_at(table.points).values if table.points else self.box.spread(table.samples)
        return list({label(point): point for point in points}.values())
