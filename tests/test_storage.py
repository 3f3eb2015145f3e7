"""Results that all ranks write, the forms of snapshots, and pruning."""

import shutil

import h5py
import numpy as np
import pytest
from commands import CI_CASE, history, romflow, summary
from mpi4py import MPI
from test_export import field, read

from romflow.basis.incremental import IncrementalPod
from romflow.errors import InputError
from romflow.store.segments import Snapshots, read_checkpoint

SHORT = ["startup.steady_iterations=0", "startup.transient=0.1", "time.end=0.6"]
# Large enough for every rank to write.
LARGE = [*SHORT, 'mesh={shape = "cavity", size = 0.018, growth = 0.3}', "time.tolerance=1e-9", "time.dt=0.05"]
LARGE += ["pod={modes = 6}", "rom.methods=ecsw"]


def size(run):
    """The bytes of its snapshots or of its running POD, without the checkpoints."""
    files = [h5py.File(path) for path in run.glob("segments/**/*.h5")]
    return sum(
        file[name].id.get_storage_size() for file in files for name in ("snapshots", "pod/vectors") if name in file
    )


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    out = tmp_path_factory.mktemp("serial")
    for command in ("run", "export"):
        romflow(command, CI_CASE, "--out", out, set=LARGE)
    return out


@pytest.fixture(scope="module")
def parted(tmp_path_factory):
    """Its full run has four segments, from three ranks and from one. It is then moved."""
    out = tmp_path_factory.mktemp("parted") / "first"
    for end, ranks in ((0.1, None), (0.3, 3), (0.4, None)):
        romflow("fom", CI_CASE, "--out", out, set=[*LARGE, f"time.end={end}"], ranks=ranks)
    romflow("run", CI_CASE, "--out", out, set=LARGE, ranks=2)
    romflow("export", CI_CASE, "--out", out, set=LARGE, ranks=3)
    return out.rename(out.with_name("100% moved"))


@pytest.mark.long
def test_plain_h5py_reads_what_any_ranks_wrote(serial, parted):
    def snapshots(out):
        return np.concatenate([h5py.File(path)["snapshots"][()] for path in sorted(out.glob("fom/segments/*.h5"))])

    assert len(list(parted.glob("fom/segments/000001.snapshots/*.h5"))) == 3
    np.testing.assert_allclose(snapshots(parted), snapshots(serial), atol=1e-7)
    stored = Snapshots(parted / "fom")
    np.testing.assert_array_equal(stored.whole(), snapshots(parted))
    nodes = np.random.default_rng(0).permutation(stored.shape[0])[:50]
    for chosen in (slice(1, None, 3), slice(None, 2, -2)):
        np.testing.assert_array_equal(list(stored.at(nodes, chosen)), snapshots(parted)[chosen][:, nodes])
    ours, theirs = (h5py.File(out / "pod" / "basis.h5") for out in (parted, serial))
    assert ours["modes"].is_virtual
    np.testing.assert_allclose(ours["singular_values"], theirs["singular_values"], atol=1e-6)
    np.testing.assert_allclose(np.abs(ours["modes"]), np.abs(theirs["modes"]), atol=1e-4 * np.max(theirs["modes"]))
    np.testing.assert_allclose(history(parted / "rom" / "ecsw"), history(serial / "rom" / "ecsw"), atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(("item", "name"), [("fom", "vorticity"), ("rom-ecsw", "error_pressure")])
def test_vtk_reads_what_three_ranks_exported(serial, parted, item, name):
    (times, ours), (their_times, theirs) = (read(out / "export" / f"{item}.xdmf") for out in (parted, serial))
    assert len(list(parted.glob(f"export/{item}.parts/*.h5"))) == 3
    np.testing.assert_array_equal(times, their_times)
    assert ours.GetNumberOfCells() == theirs.GetNumberOfCells()
    np.testing.assert_allclose(field(ours, name), field(theirs, name), atol=1e-4)


@pytest.mark.long
def test_only_the_last_two_checkpoints_stay(parted):
    numbers = [path.stem for path in sorted(parted.glob("fom/segments/*.h5"))]
    assert len(numbers) >= 4
    assert [path.stem for path in sorted(parted.glob("fom/segments/*.checkpoint"))] == numbers[-2:]
    np.testing.assert_array_equal(read_checkpoint(parted / "fom").past[0], Snapshots(parted / "fom").whole()[-1])


@pytest.mark.long
def test_a_missing_part_is_an_error_and_not_a_fill_value(parted, tmp_path):
    copy = shutil.copytree(parted / "fom", tmp_path / "fom")
    (copy / "segments" / "000001.snapshots" / "00002.h5").unlink()
    with pytest.raises(InputError, match=r"00002\.h5 is missing"):
        Snapshots(copy).whole()


@pytest.fixture(scope="module")
def exact(tmp_path_factory):
    out = tmp_path_factory.mktemp("exact")
    romflow("fom", CI_CASE, "--out", out, set=SHORT)
    return out / "fom"


def stored_as(out, *keys, ranks=None):
    romflow("fom", CI_CASE, "--out", out, set=[*SHORT, *keys], ranks=ranks)
    return Snapshots(out / "fom").whole()


def test_single_precision_rounds_the_snapshots_and_nothing_else(exact, tmp_path):
    found = stored_as(tmp_path, "snapshots.precision=single")
    np.testing.assert_array_equal(found, Snapshots(exact).whole().astype(np.float32))
    np.testing.assert_array_equal(read_checkpoint(tmp_path / "fom").past, read_checkpoint(exact).past)
    assert found.dtype == float
    assert size(tmp_path / "fom") == 0.5 * size(exact)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_compressed_snapshots_keep_their_stated_error(exact, tmp_path, tolerance):
    true = Snapshots(exact).whole()
    errors, ranges = np.abs(stored_as(tmp_path, f"snapshots.tolerance={tolerance}") - true).max(axis=1), np.ptp(true, 1)
    ranges[:, 1:4] = ranges[:, 1:4].max(axis=1, keepdims=True)
    assert 0.5 * tolerance < (errors / ranges).max() <= tolerance
    assert not errors[0].any()
    assert size(tmp_path / "fom") < 0.6 * size(exact)


def test_a_running_pod_states_its_error_and_does_not_depend_on_the_checkpoints(exact, tmp_path):
    true, found = Snapshots(exact).whole(), stored_as(tmp_path / "whole", "snapshots.modes=7")
    # The last truncation is at the last snapshot but one.
    misses, sizes = (np.square(each[:30]).sum(axis=(0, 1)) for each in (found - true, true - true[0]))
    sizes[1:4] = sizes[1:4].max()
    assert summary(tmp_path / "whole" / "fom")["snapshot_error"] == pytest.approx(np.sqrt((misses / sizes).max()))
    assert size(tmp_path / "whole" / "fom") <= 10 / 31 * size(exact)
    stored_as(tmp_path / "twice", "snapshots.modes=7", "time.end=0.32")
    np.testing.assert_allclose(stored_as(tmp_path / "twice", "snapshots.modes=7"), found, atol=1e-3)
    assert len(list(tmp_path.glob("twice/fom/segments/*.pod"))) == 1


@pytest.mark.long
def test_the_chain_needs_no_snapshots(serial, tmp_path):
    keys = [*LARGE, "snapshots.modes=8"]
    romflow("fom", CI_CASE, "--out", tmp_path, set=[*keys, "time.end=0.55"], ranks=3)
    romflow("run", CI_CASE, "--out", tmp_path, set=keys, ranks=2)
    romflow("export", CI_CASE, "--out", tmp_path, set=keys, ranks=2)
    error = summary(tmp_path / "fom")["snapshot_error"]
    ours, theirs = (h5py.File(out / "pod" / "basis.h5")["singular_values"][:6] for out in (tmp_path, serial))
    assert 0 < np.abs(ours - theirs).max() < error * theirs[0]
    ours, theirs = (history(out / "rom" / "ecsw")[:, 1] for out in (tmp_path, serial))
    assert np.abs(ours - theirs).max() < 0.05 * np.ptp(theirs)


@pytest.mark.parametrize("rank", [5, 40])
def test_an_incremental_pod_is_nearly_as_good_as_the_svd(rank):
    """It is exact for a low rank. Eckart and Young's theorem bounds its error from below."""
    rng = np.random.default_rng(1)
    departures = (rng.normal(size=(60, rank)) * 0.7 ** np.arange(rank)) @ rng.normal(size=(rank, 300))
    snapshots, pod = 3.0 + np.vstack([np.zeros(300), departures]), IncrementalPod(MPI.COMM_SELF, 100, 8, [0, 0, 0])
    for snapshot in snapshots:
        pod.add(snapshot.reshape(100, 3))
    vectors, weights, _, lost = pod.factors
    error = np.linalg.norm(weights @ vectors.reshape(len(vectors), -1) - snapshots)
    least = np.linalg.norm(np.linalg.svd(departures, compute_uv=False)[8:])
    assert 0.999 * least <= error + 1e-10 < 1.1 * least + 1e-9
    assert np.sqrt(lost.sum()) == pytest.approx(error, abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (["snapshots.tolerance=1e-3", "snapshots.modes=5"], "neither modes nor single precision"),
        (["snapshots.modes=5", "pod={modes = 6}"], "keeps only snapshots.modes = 5"),
    ],
)
def test_forms_that_do_not_go_together_are_refused(tmp_path, keys, words):
    assert words in romflow("check", CI_CASE, "--out", tmp_path, set=keys, status=2).stderr


@pytest.mark.long
def test_a_refused_export_leaves_the_earlier_one(parted, tmp_path):
    out, keys = shutil.copytree(parted, tmp_path / "out"), [*LARGE, "pod={modes = 4}"]
    romflow("pod", CI_CASE, "--out", out, set=keys)
    assert "another basis" in romflow("export", CI_CASE, "ecsw", "--out", out, set=keys, ranks=2, status=2).stderr
    ours, theirs = (field(read(each / "export" / "rom-ecsw.xdmf")[1], "pressure") for each in (out, parted))
    np.testing.assert_array_equal(ours, theirs)
