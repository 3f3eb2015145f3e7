"""What an unsteady reduced run says of its errors: whether they are of a replay, and which to expect."""

import logging
from typing import Any, cast

from romflow.analysis.histories import History
from romflow.pipeline.summaries import RunSummary
from romflow.results.tables import PREDICTION, REPLAY
from romflow.rom.tuning.result import Expectation, expectation, expectation_words
from romflow.stages.flow_models import is_as_tuned
from romflow.stages.model_file import load_description
from romflow.stages.records import ReducedRunInputs
from romflow.stages.sources import Source
from romflow.stages.workspace import Workspace

log = logging.getLogger("romflow")


def expected_entries(
    workspace: Workspace, source: Source, inputs: ReducedRunInputs, completed: bool, history: History
) -> RunSummary:
    """On rank 0, for its summary. A model that is not tuned knows only its check, which is a replay with all modes."""
    case, metadata, rom = workspace.case, source.metadata, inputs.rom
    # The run's last step may pass this end.
    end = case.rom.end or case.time.end or 0.0
    replays = metadata.samples.distance(inputs.point) < 1e-9 and end < metadata.end + metadata.spacing * (1.0 - 1e-9)
    entries = {"kind": REPLAY if replays else PREDICTION, "trained_until": metadata.end, "expected_error": None}
    if completed and source.tuning and is_as_tuned(case, source.tuning):
        end = min(end, metadata.end) if replays else end
        entries |= expectation(source.tuning, metadata.samples, inputs.point, end, history)
    elif completed and replays and source.model and not source.tuning:
        checked = load_description(workspace.model_path)
        if (rom.scheme, rom.dt, rom.modes) == ("bdf2", checked.inputs.hyper.dt, metadata.size):
            entries["expected_error"] = checked.summary["methods"][inputs.method].get("error")
    return cast(RunSummary, entries)


def tell_expectation(label: str, source: Source, summary: RunSummary) -> None:
    if source.tuning and (expected := summary["expected_error"]) is not None:
        words, accuracy = expectation_words(cast(Expectation, summary)), source.tuning["accuracy"]
        if expected > accuracy:
            log.warning("%s: short of the accuracy of %.3g%%: %s", label, 100 * accuracy, words)
        else:
            log.info("%s: %s", label, words)
    elif source.tuning:
        log.warning("%s: with other settings than the tuned ones its error is not known", label)
    elif summary["kind"] == PREDICTION:
        log.info("%s: this is a prediction, whose error is not known: with rom.accuracy, ecsw states one", label)


def error_words(summary: RunSummary, output: str) -> str:
    """Of the errors against the full run."""

    def measures(errors: dict[str, Any]) -> str:
        return f"relative error {errors['relative']:.3%}, fluctuation error {errors['fluctuation']:.2%}"

    later, until = summary.get("prediction_errors", {}).get(output), summary["errors_until"]
    if not later or None in (*later.values(), *summary["replay_errors"][output].values()):
        return f"{measures(summary['errors'][output])} up to time {until:g}" + ", in a replay" * (not later)
    return (
        f"{measures(later)} in the prediction from time {summary['trained_until']:g} to {until:g}; "
        f"{summary['replay_errors'][output]['fluctuation']:.2%} in the replay before it"
    )
