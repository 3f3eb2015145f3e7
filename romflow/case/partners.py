"""The pairs of periodic markers in a case's `[boundaries]`."""

from collections.abc import Iterator, Mapping

from romflow.flow.settings import Boundary


def with_partners(boundaries: Mapping[str, Boundary]) -> dict[str, Boundary]:
    """With a line for each partner that has none."""
    implied = {
        each.partner: Boundary(kind=each.kind, partner=name) for name, each in boundaries.items() if each.partner
    }
    return dict(boundaries) | {name: each for name, each in implied.items() if name not in boundaries}


def partner_mistakes(boundaries: Mapping[str, Boundary]) -> Iterator[str]:
    for name, boundary in boundaries.items():
        if boundary.partner == name:
            yield f"boundaries.{name} cannot be its own partner: give each periodic side a marker"
        elif boundary.partner and (other := boundaries[boundary.partner]).partner != name:
            role = f"the partner of '{other.partner}'" if other.partner else f"'{other.kind}'"
            yield f"boundaries.{name}: its partner '{boundary.partner}' is already {role}"
