"""The exports of a delivered part, read back by other programs."""

import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import ezdxf
import meshio
import numpy as np
import pytest
import trimesh
from hypothesis import given
from hypothesis import strategies as st

from betaform.app import analyze
from betaform.app.export_data import DeliveredPart, SolvedCase
from betaform.app.export_deck import write_deck
from betaform.app.export_part import write_part
from betaform.fem.continuum import Material
from betaform.fem.grid import Grid
from betaform.fem.mesh_build import Elements, build_mesh
from betaform.fem.mesh_smoothing import smooth
from betaform.fem.mesh_surface import Surface, surface
from betaform.fem.meshfile import read_mesh
from support import CASES, program
from support.meshes import MESHES, block, cantilever, clamped, plane, traction

HOSTILE = 'a"<b>&\n*STEP, é'


def delivered(domain, solid, material=None, moduli=7e4, conditions=None, names=("",)):
    material, (held, loads) = material or Material(0.3), conditions or cantilever(domain)
    moduli, elasticity = moduli * solid, domain.elasticity(material, held)
    stack = np.array(
        [np.roll(loads, turn, axis=1) * domain.touched(solid)[:, None] for turn in range(len(names))]
    )
    solved = zip(names, stack, elasticity.solver(moduli).solve(stack), strict=True)
    cases = [SolvedCase(name, f, u, elasticity.stresses(u) * moduli[:, None]) for name, f, u in solved]
    return DeliveredPart("Part", domain, solid, material, moduli, held, cases)


def holed(domain):
    x, y = (domain.centres / domain.points.max(axis=0)).T[:2]
    return np.hypot(x - 0.5, y - 0.5) > 0.25


def largest_piece(domain, solid):
    labels = domain.pieces(solid)
    return labels == 1 + np.argmax(np.bincount(labels)[1:])


def area(loop):
    x, y = loop.T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def calculix(folder, part):
    """The worst difference between CalculiX's displacements and ours, as a share of the largest."""
    write_deck(folder / "design.inp", part)
    done = subprocess.run(
        [program("ccx"), "design"], cwd=folder, capture_output=True, timeout=120, check=True
    )
    assert b"*ERROR" not in done.stdout
    assert b"*WARNING" not in done.stdout
    steps = (folder / "design.dat").read_text().split("displacements")[1:]
    worst = 0.0
    for case, step in zip(part.cases, steps, strict=True):
        table = np.loadtxt(step.splitlines()[1:])
        ours = case.displacement[table[:, 0].astype(int) - 1]
        worst = max(worst, np.abs(table[:, 1 : 1 + ours.shape[1]] - ours).max() / np.abs(ours).max())
    return worst


@pytest.mark.parametrize("name", ["tetra", "tetra10", "hexahedron", "hexahedron20", "grid"])
def test_calculix_agrees_in_3d(name, tmp_path):
    domain = Grid((12, 6, 3), (4.0, 2.0, 1.5)) if name == "grid" else block(name, (8, 4, 2))
    assert calculix(tmp_path, delivered(domain, holed(domain), names=("wind", "snow"))) < 1e-5


@pytest.mark.parametrize("name", ["triangle", "triangle6", "quad", "quad8"])
@pytest.mark.parametrize("material", [Material(0.3, 0.01), Material(0.3, 5.0), Material(0.3, 2.0, True)])
def test_calculix_agrees_in_2d_at_any_thickness(name, material, tmp_path):
    domain = block(name, (12, 6))
    assert calculix(tmp_path, delivered(domain, holed(domain), material)) < 1e-5


@pytest.mark.parametrize("name", ["quad9", "hexahedron27", "wedge"])
def test_cells_that_calculix_lacks_or_integrates_otherwise_converge_to_it(name, tmp_path):
    domains = block(name, (4, 2, 1)), block(name, (12, 6, 3))
    coarse, fine = (calculix(tmp_path, delivered(each, each.volumes > 0)) for each in domains)
    assert fine < coarse / 2


def test_calculix_agrees_on_curved_cells_with_a_field_of_moduli(tmp_path):
    mesh = read_mesh(MESHES / "bracket_tet10.msh")
    conditions = clamped(mesh, mesh.groups["fixed"]), traction(mesh, mesh.groups["load"], (0, 0, -5000))
    moduli = 2.1e5 * np.exp(0.3 * np.sin(mesh.centres @ [0.03, 0.05, 0.07]))
    part = delivered(mesh, np.ones(len(moduli), bool), moduli=moduli, conditions=conditions)
    assert calculix(tmp_path, part) < 1e-3


def test_the_deck_of_a_result_stands_exactly_at_its_limit(tmp_path):
    problem = {
        "random": {
            "P": {"dist": "gumbel", "mean": 1000, "cov": 0.2},
            "E": {"dist": "lognormal", "mean": 210e3, "cov": 0.1},
        },
        "continuum": {"mesh": str(MESHES / "hex20.inp"), "E": "E", "nu": 0.3},
        "supports": {"fixed": "xyz"},
        "loads": [{"at": "load", "force": [0, "-P", 0]}],
        "limit_states": {"sag": "0.2 + uy(corner)"},
    }
    assert analyze(problem, method="form", out=tmp_path).events["sag"].beta > 2
    subprocess.run([program("ccx"), "design"], cwd=tmp_path, capture_output=True, timeout=120, check=True)
    corner = (tmp_path / "design.inp").read_text().split("NSET=CORNER")[1].split()[0]
    table = np.loadtxt((tmp_path / "design.dat").read_text().split("displacements")[1].splitlines()[1:])
    assert table[table[:, 0] == int(corner), 2] == pytest.approx([-0.2], rel=1e-3)


def test_a_users_text_stays_text(tmp_path):
    grid = Grid((8, 4), (4e-7, 2e-7))
    part = delivered(grid, holed(grid), names=(HOSTILE, "x" * 300 + "*STEP"))
    regions = dict.fromkeys([HOSTILE, "nall", "tip", "TIP", "1", "Ω"], plane(grid, 0, 0))
    part = replace(part, title=HOSTILE * 40, regions=regions)
    assert calculix(tmp_path, part) < 1e-5
    write_part(tmp_path, part)
    lines = (tmp_path / "design.inp").read_text(encoding="utf-8").splitlines()
    assert lines.count("*STEP") == sum(line.startswith("*STEP") for line in lines) == 2
    assert len({line for line in lines if line.startswith("*NSET")}) == len(regions)
    assert 'displacement_a"<b>& *STEP, é' in meshio.read(tmp_path / "design.vtu").point_data
    assert ElementTree.parse(tmp_path / "design.svg").getroot()[0].text.startswith('a"<b>&')


def test_the_vtu_holds_the_design_and_its_state(tmp_path):
    mesh = read_mesh(MESHES / "hex_wedge.msh")
    solid = np.arange(len(mesh.volumes)) != 3
    part = delivered(mesh, solid)
    write_part(tmp_path, replace(part, nominal=part.cases))
    read = meshio.read(tmp_path / "design.vtu")
    fields = {name: np.concatenate(values) for name, values in read.cell_data.items()}
    assert fields["density"].tolist() == solid.tolist()
    assert np.array_equal(read.point_data["displacement"], part.cases[0].displacement)
    assert np.array_equal(read.point_data["force_at_means"], part.cases[0].loads)
    principal = np.linalg.eigvalsh(part.cases[0].stress[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]])
    assert fields["von_mises"] == pytest.approx(np.sqrt(1.5 * 3 * principal.var(axis=1)))


@pytest.mark.parametrize("cells", [(3, 2), (3, 2, 2)])
def test_an_empty_design_is_still_written(cells, tmp_path):
    grid = Grid(cells, cells)
    none = np.zeros(len(grid.volumes))
    write_part(tmp_path, DeliveredPart("", grid, none > 0, Material(0.3), none, cantilever(grid)[0], ()))
    assert {file.name for file in tmp_path.iterdir()} == {"design.vtu", "design.png"}


def one_solid(domain, solid):
    """The smoothed surface as an STL reader sees it: single precision, and equal points merged."""
    shape = smooth(surface(domain, solid), domain)
    body = trimesh.Trimesh(shape.points.astype(np.float32), shape.facets)
    assert body.is_volume
    assert not len(shape.crossings())
    assert sum(shell.volume > 0 for shell in body.split(repair=False)) == 1
    assert body.volume == pytest.approx(domain.volumes[solid].sum(), rel=0.01)
    assert (shape.points >= domain.points.min(axis=0)).all()
    assert (shape.points <= domain.points.max(axis=0)).all()
    return body


@given(
    st.integers(0, 10**6), st.sampled_from(["grid", "tetra", "wedge", "hexahedron20"]), st.floats(0.4, 0.9)
)
def test_any_joined_cells_give_one_closed_solid(seed, name, share):
    domain = Grid((5, 4, 4), (5.0, 2.0, 3.0)) if name == "grid" else block(name, (4, 3, 3), jitter=0.2)
    one_solid(domain, largest_piece(domain, np.random.default_rng(seed).random(len(domain.volumes)) < share))


def test_facets_that_cross_are_found():
    points = np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [0.5, 0.5, -0.1], [0.5, 2, 0.3], [2, 0.5, 0.3]])
    pair = Surface(points * 1e-5, np.array([[0, 1, 2], [3, 4, 5]]), np.zeros(2, int), np.zeros(2, bool))
    assert pair.crossings().tolist() == [[0, 1], [1, 0]]
    pair.points[3, 2] = 1e-6
    assert not len(pair.crossings())


def test_a_thin_member_keeps_its_section_beside_a_thick_one():
    solid = np.zeros((40, 14, 14), bool)
    solid[:10, 1:-1, 1:-1] = solid[:, 7, 7] = True
    body = one_solid(Grid(solid.shape, solid.shape), solid.ravel())
    for x, slack in ((10.8, 0.15), (11.3, 0.15), (12.3, 0.15), (20.3, 0.05), (30.3, 0.05)):  # no neck either
        (loop,) = body.section([1, 0, 0], [x, 0, 0]).discrete
        assert abs(area(loop[:, 1:])) == pytest.approx(1, rel=slack)
    assert body.bounds[:, 0].tolist() == [0, 40]


def test_a_thin_plane_member_gets_no_neck():
    solid = np.zeros((40, 15), bool)
    solid[:10] = solid[-10:] = solid[:, 7] = True
    grid = Grid(solid.shape, solid.shape)
    x, y = smooth(surface(grid, solid.ravel()), grid).points.T
    assert 2 * np.abs(y[np.abs(x - 20) < 10] - 7.5).min() > 0.85


def test_a_ball_of_cells_becomes_a_ball():
    grid = Grid((24, 24, 24), (24.0, 24.0, 24.0))
    body = one_solid(grid, np.linalg.norm(grid.centres - 12, axis=1) < 10)
    assert body.area == pytest.approx(
        4 * np.pi * 100, rel=0.03
    )  # the cells' own faces have half as much again


def test_a_full_domain_keeps_its_own_shape():
    mesh = read_mesh(CASES / "bracket_tet.msh")
    solid = np.ones(len(mesh.volumes), bool)
    rough = surface(mesh, solid)
    assert one_solid(mesh, solid).area == pytest.approx(
        np.linalg.norm(rough.normals(), axis=1).sum(), rel=1e-5
    )


def test_the_stl_is_in_the_models_units_and_place_and_has_no_pores(tmp_path):
    box = block("hexahedron", (12, 8, 8))
    mesh = build_mesh(Elements(box.points * 1e-2 + [1, -2, 3], box.blocks))
    solid = holed(box) & (np.arange(12 * 8 * 8) != 64 + 8 + 4)
    write_part(tmp_path, delivered(mesh, solid))
    body = trimesh.load(tmp_path / "design.stl")
    assert body.is_volume
    assert (body.body_count, body.euler_number) == (1, 0)
    assert body.volume == pytest.approx(mesh.volumes[solid].sum(), rel=1e-3)
    assert body.bounds == pytest.approx(np.array([[1, -2, 3], [1.04, -1.98, 3.015]]))


@pytest.mark.parametrize("name", ["grid", "triangle", "quad8"])
def test_outlines_enclose_the_area(name, tmp_path):
    domain = Grid((24, 12), (4.0, 2.0)) if name == "grid" else block(name, (24, 12), jitter=0.2)
    solid = holed(domain)
    write_part(tmp_path, delivered(domain, solid))
    drawing = ezdxf.readfile(tmp_path / "design.dxf")
    assert not drawing.audit().has_errors
    assert all(line.is_closed for line in drawing.modelspace())
    from_dxf = [np.array(list(line.points()))[:, :2] for line in drawing.modelspace()]
    path = ElementTree.parse(tmp_path / "design.svg").getroot()[1].get("d")
    from_svg = [np.loadtxt(loop.strip(" Z").split(), delimiter=",") for loop in path.split("M")[1:]]
    for loops in (from_dxf, from_svg):
        hole, outside = sorted(map(area, loops))
        assert outside == pytest.approx(8)
        assert outside + hole == pytest.approx(domain.volumes[solid].sum())
        assert min(map(len, loops)) == 4


@given(st.integers(0, 10**6))
def test_outlines_part_where_cells_meet_in_a_corner(seed):
    grid = Grid((7, 6), (7.0, 3.0))
    solid = largest_piece(grid, np.random.default_rng(seed).random(42) < 0.65)
    outline = smooth(surface(grid, solid), grid)
    assert (np.bincount(outline.shells(), outline.cones()) > 0).sum() == 1
    assert outline.cones().sum() == pytest.approx(solid.sum() / 2, rel=0.01)
    assert len(np.unique(outline.points.round(6), axis=0)) == len(outline.points)
    ends, normals = outline.points[outline.facets], outline.normals()
    sides = np.einsum("ai,baei->abe", normals, ends[:, None] - ends[None, :, :1])
    straddles = sides.prod(axis=2) < -1e-12
    assert not (straddles & straddles.T).any(), "two segments cross"
