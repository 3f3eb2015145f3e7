"""A pair of periodic markers. Their faces take no flux: the mesh goes on beyond them, as `mesh.unrolling` makes it."""

from romflow.flow.conditions.base import Condition


class Periodic(Condition):
    partner: str | None = None
    """the marker that a shift or a turn carries this one onto, node for node. It needs no line of its own."""

    def check(self) -> None:
        if not self.partner:
            raise ValueError('\'periodic\' needs its partner, as in { kind = "periodic", partner = "upper" }')
