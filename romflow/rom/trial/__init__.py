"""Trial maps: from a reduced model's coordinates to a state."""

from romflow.rom.trial.affine import AffineMap
from romflow.rom.trial.interface import TrialMap
from romflow.rom.trial.local import LocalBases
from romflow.rom.trial.radial import RadialManifold

#: The words of `pod.trial_map`.
TRIAL_MAPS: dict[str, type[TrialMap]] = {"affine": AffineMap, "local": LocalBases, "rbf": RadialManifold}
