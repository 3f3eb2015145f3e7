"""Exports, read back with VTK's own reader."""

import numpy as np
import pytest
from commands import CI_CASE, ROOT, history, romflow, summary, table
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkFiltersCore import vtkProbeFilter
from vtkmodules.vtkFiltersGeneral import vtkGradientFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

SHORT = ["time.end=1.0", "pod.scaling=none", 'rom.methods=["gnat"]']


def read(path, time=None):
    """The times of a series, and its grid at one of them."""
    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    reader.UpdateTimeStep(times[-1] if time is None else time)
    return np.array(times), reader.GetOutputDataObject(0)


def field(grid, name):
    return vtk_to_numpy(grid.GetPointData().GetArray(name))


def at_probe(grid, name):
    points, target, probe = vtkPoints(), vtkPolyData(), vtkProbeFilter()
    points.SetDataTypeToDouble()
    points.InsertNextPoint(0.0, -0.111, 0.005)
    target.SetPoints(points)
    probe.SetInputData(target)
    probe.SetSourceData(grid)
    probe.Update()
    return field(probe.GetOutput(), name)[0]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    out = tmp_path_factory.mktemp("export")
    romflow("run", CI_CASE, "--out", out, set=SHORT)
    romflow("rom", CI_CASE, "--out", out, "--method", "lspg", "--dt", "0.03", "--name", "a:é", set=SHORT)
    romflow("export", CI_CASE, "--out", out, set=SHORT, ranks=2)
    return out


def test_vtk_interpolates_the_probes_pressure_from_the_exported_flow(out):
    times, grid = read(out / "export" / "fom.xdmf", 0.5)
    np.testing.assert_allclose(times, history(out / "fom")[:, 0])
    assert (grid.GetNumberOfPoints(), grid.GetNumberOfCells(), grid.GetCellType(0)) == (730, 1992, 10)
    assert at_probe(grid, "pressure") == pytest.approx(history(out / "fom")[25, 1], abs=1e-12)
    assert np.median(field(grid, "mach")[vtk_to_numpy(grid.GetPoints().GetData())[:, 1] > 2]) == pytest.approx(
        0.6, rel=0.01
    )

    curl = vtkGradientFilter()
    curl.SetInputData(grid)
    curl.SetInputArrayToProcess(0, 0, 0, 0, "velocity")
    curl.ComputeVorticityOn()
    curl.Update()
    ours, theirs = field(grid, "vorticity")[:, 2], field(curl.GetOutput(), "Vorticity")[:, 2]
    assert np.corrcoef(ours, theirs)[0, 1] > 0.99


def test_a_reduced_runs_fields_and_errors_agree_with_the_histories(out):
    grid = read(out / "export" / "rom-gnat.xdmf")[1]
    reduced, full = history(out / "rom" / "gnat")[-1, 1], history(out / "fom")[-1, 1]
    assert at_probe(grid, "pressure") == pytest.approx(reduced, abs=1e-12)
    assert at_probe(grid, "error_pressure") == pytest.approx(reduced - full, abs=1e-12)
    assert abs(reduced - full) > 1e-8


def test_the_error_is_interpolated_between_snapshots_and_unknown_beyond_them(out):
    path, truth = out / "export" / "rom-a+3a+c3+a9.xdmf", history(out / "fom")
    time, pressure = history(out / "rom" / "a:é")[7, :2]
    expected = pressure - np.interp(time, truth[:, 0], truth[:, 1])
    assert at_probe(read(path, time)[1], "error_pressure") == pytest.approx(expected, abs=1e-5)
    assert np.isnan(field(read(path)[1], "error_pressure")).all()


def test_the_exported_modes_are_orthonormal(out):
    times = read(out / "export" / "modes.xdmf")[0]
    assert times.tolist() == list(range(1, summary(out / "pod")["modes"] + 1))
    grids = [read(out / "export" / "modes.xdmf", time)[1] for time in times]
    names = ("density", "momentum", "energy", "density_nu_tilde")
    modes = np.array([np.concatenate([field(grid, name).ravel() for name in names]) for grid in grids])
    np.testing.assert_allclose(modes @ modes.T, np.eye(len(times)), atol=1e-12)


def test_the_sample_mesh_shows_its_layers(out):
    layer, trained = (
        field(read(out / "export" / "sample-mesh.xdmf")[1], "layer"),
        summary(out / "train" / "model")["methods"]["collocation"],
    )
    assert (np.sum(layer == 0), len(layer), layer.max()) == (trained["sample_nodes"], trained["sample_mesh_nodes"], 2)


def test_an_unknown_item_is_named(out):
    assert "did you mean 'modes'?" in romflow("export", CI_CASE, "mode", "--out", out, status=2).stderr


def test_a_steady_flow_on_triangles_is_one_frame(tmp_path):
    case, subsonic = ROOT / "configs" / "airfoil.toml", ["flow.mach=0.5"]
    romflow("fom", case, "--out", tmp_path, set=subsonic)
    romflow("export", case, "--out", tmp_path, set=subsonic)
    times, grid = read(tmp_path / "export" / "fom.xdmf")
    assert (len(times), grid.GetCellType(0)) == (1, 5)
    assert field(grid, "cp").min() == table(tmp_path / "fom" / "surface.csv")["cp"].min()
