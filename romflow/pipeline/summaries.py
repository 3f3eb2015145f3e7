"""What a run's `summary.json` holds. docs/running.md explains the entries."""

from typing import Literal, Required, TypedDict

from romflow.analysis.histories import Table


class RunSummary(TypedDict, total=False):
    """A solver's counts of its work come on top of these."""

    status: Required[Literal["completed", "failed", "interrupted"]]
    message: str
    steps: Required[int]
    planned_steps: Required[int]
    time: Required[float]
    ranks: Required[int]
    solve_seconds: Required[float]
    core_seconds: Required[float]
    nodes: int
    scheme: str
    dt: float
    outputs: Table
    from_snapshots: list[str]
    gradients: Table
    # Of the full model
    variables: list[str]
    residual: float
    settled: float
    angle_of_attack: float
    snapshot_error: float
    mass_flow: dict[str, float]
    warnings: list[str]
    # Of a reduced model
    method: str
    modes: int
    sample_nodes: int
    indicator: float | None
    imbalance: float
    parameters: dict[str, float]
    extrapolated: bool
    dt_reason: str
    errors: Table
    errors_until: float
    # Of an unsteady reduced model
    kind: str
    trained_until: float
    replay_errors: Table
    prediction_errors: Table
    expected_error: float | None
    expected_statistics: dict[str, float]
    followed_until: float
    trial_map: str
    bases: int
    clock: float
    # Of a steady prediction
    answered_by: dict[str, str]
    note: str
    reference_area: float
    reference_length: float
