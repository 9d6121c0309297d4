"""Mesh files as Gmsh, Abaqus and editors write them."""

import meshio
import numpy as np
import pytest

from betaform.fem.continuum import Material, StructureError
from betaform.fem.meshfile import read_mesh
from support import CASES
from support.meshes import MESHES, block, clamped, traction


def compliance(mesh, force=(0, 1, 0), modulus=1.0):
    loads = traction(mesh, mesh.groups["load"], force)
    elasticity = mesh.elasticity(Material(0.3), clamped(mesh, mesh.groups["fixed"]))
    return (loads * elasticity.solver(np.full(len(mesh.volumes), modulus)).solve(loads[None])).sum()


def written(folder, name, content):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


# The references are scikit-fem's, with a direct solver and each mesh's own order.
@pytest.mark.parametrize(
    ("path", "force", "expected", "kept"),
    [
        (CASES / "l_bracket_tri.msh", (0, -100), 5.680907738, None),
        (MESHES / "plate_hole_quad.msh", (0, -1000), 198.7848093, None),
        (CASES / "bracket_tet.msh", (0, 0, -5000), 121.5151059, 1017),
        (MESHES / "bracket_tet.inp", (0, 0, -5000), 121.5151059, 1017),
        (MESHES / "bracket_tet10.msh", (0, 0, -5000), 128.5571, 360),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_reference_compliance(path, force, expected, kept):
    mesh = read_mesh(path)
    assert compliance(mesh, force, 210_000.0) == pytest.approx(expected, rel=2e-6)
    assert len(mesh.groups["domain"].cells) == len(mesh.volumes)
    assert kept is None or len(mesh.groups["keep"].cells) == kept
    assert not mesh.warnings


def test_the_normals_of_a_hole_point_into_it():
    mesh = read_mesh(MESHES / "plate_hole_quad.msh")
    hole = mesh.groups["hole"]
    enclosed = -(hole.normals * mesh.points[hole.nodes]).sum() / 2
    assert enclosed == pytest.approx(200 * 100 - mesh.volumes.sum())


@pytest.mark.parametrize(
    "names",
    [
        ("mixed_save_all.msh", "mixed_22.msh", "mixed_22_binary.msh", "mixed.inp"),
        ("hex20.msh", "hex20.inp"),
        ("hex27.msh",),
        ("hex_wedge.msh",),
    ],
)
def test_every_format_gives_the_same_part_and_groups(names):
    meshes = [read_mesh(MESHES / name) for name in names]
    for name, mesh in zip(names, meshes, strict=True):
        depth, groups = mesh.dimension - 1, mesh.groups
        assert mesh.volumes.sum() == pytest.approx(32 * depth)
        assert mesh.volumes[groups["keep_é" if ".inp" in name else "keep é"].cells].sum() == pytest.approx(
            16 * depth
        )
        assert groups["load"].normals.sum(axis=0) == pytest.approx([4 * depth, 0, 0][: mesh.dimension])
        assert mesh.points[groups["corner"].nodes, :2].tolist() == [[8, 4]]
        if ".msh" in name:
            edge = groups["curve_77"]
            assert edge.weights @ mesh.points[edge.nodes, 0] == pytest.approx(4)
        assert compliance(mesh) == pytest.approx(compliance(meshes[0]))


@pytest.mark.parametrize("name", ["mixed_save_all.msh", "mixed_22.msh", "mixed.inp"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows(name, encoding, tmp_path):
    text = (MESHES / name).read_text(encoding="utf-8").replace("\n", "\r\n")
    mesh, clean = read_mesh(written(tmp_path, name.upper(), text.encode(encoding))), read_mesh(MESHES / name)
    assert list(mesh.groups) == list(clean.groups)
    assert compliance(mesh) == compliance(clean)


@pytest.mark.parametrize("name", ["mixed_save_all.msh", "mixed_22.msh", "mixed_22_binary.msh", "hex27.msh"])
def test_a_file_that_is_cut_or_holed_is_refused(name, tmp_path):
    raw = (MESHES / name).read_bytes()
    middle = (raw.index(b"$Elements") + len(raw)) // 2
    for broken in [
        *(raw[:end] for end in range(0, len(raw) - 20, len(raw) // 9)),
        raw[:middle] + raw[middle + 200 :],
    ]:
        with pytest.raises(StructureError, match=name):
            read_mesh(written(tmp_path, name, broken))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("part.stl", "solid", "surfaces only"),
        ("part.txt", "", "must be a Gmsh"),
        ("part.vtu", "<html>", "not in the VTU format"),
        ("part.msh", "$MeshFormat\n4 0 8\n$EndMeshFormat\n", "Save it as version 4.1"),
        ("part.msh", (MESHES / "surfaces_only.msh").read_bytes(), "surfaces only"),
        ("part.inp", "hello", r"no \*NODE card"),
        ("part.inp", "*NODE\n1,0,0\n*ELEMENT,TYPE=CAX4\n", "line 3: the element type CAX4"),
        ("part.inp", "*NODE\n1,0,0\n*ELEMENT,TYPE=CPS3\n1,1,2,3", "node 2"),
        ("part.inp", "*NODE\n1,0,zero", r"\*NODE at line 1"),
        ("part.inp", "*NODE,SYSTEM=C\n1,1,90", "plain nodes"),
        ("part.inp", "*INCLUDE,INPUT=part.inp", "includes itself"),
        ("part.inp", "*INCLUDE,INPUT=gone.inp", "gone.inp"),
        ("part.inp", "*Instance,part=a\n*Instance,part=a", "several parts"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_cause(name, content, cause, tmp_path):
    with pytest.raises(StructureError, match=cause):
        read_mesh(written(tmp_path, name, content))


ASSEMBLY = """*Heading
*Part, name=Unused
*Node
1, 50., 50., 50.
*End Part
*Part, name=Bar
*Include, input=nodes.inp
*Node, nset=Far
 90, 2., 0., 0.
** a comment amid the data
100, 2., 1., 0.
110, 2., 1., 1.0D0
120, 2., 0., 1.
*Element, type=C3D8R
7, 10, 50, 60, 20, 40, 80, 70, 30
*Element, type=c3d8i, elset=Tip
9, 50, 90, 100, 60,
   80, 120, 110, 70
*End Part
*Assembly, name=Assembly
*Instance, name=Bar-1, part=Bar
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Node
10, 99., 99., 99.
*Nset, nset=Reference
10,
*Nset, nset=fixed, instance=Bar-1, generate
10, 30, 10
*Nset, nset=FIXED, instance=Bar-1
40,
*Elset, elset=fixed, instance=Bar-1
7,
*Elset, elset=_load_S4, internal, instance=Bar-1
9,
*Elset, elset=both, instance=Bar-1
Tip, 7
*Surface, type=ELEMENT, name=load
_load_S4, S4
*Coupling, constraint name=c, ref node=Reference, surface=load
*End Assembly
"""


def test_an_abaqus_assembly_with_its_sets_and_placement(tmp_path):
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    rows = (f"{10 * (1 + 4 * x + i)}, {x}, {y}, {z}\n" for x in (0, 1) for i, (y, z) in enumerate(square))
    written(tmp_path, "nodes.inp", "*NODE\n" + "".join(rows))
    mesh = read_mesh(written(tmp_path, "job.inp", ASSEMBLY))
    groups = mesh.groups
    assert set(groups) == {"Far", "Tip", "fixed", "both", "load"}
    assert mesh.centres == pytest.approx(np.array([[9.5, 0.5, 0.5], [9.5, 1.5, 0.5]]))
    assert (groups["Tip"].cells.tolist(), groups["both"].cells.tolist()) == ([1], [0, 1])
    assert groups["fixed"].normals.sum(axis=0) == pytest.approx([0, -1, 0])
    assert len(groups["fixed"].nodes) == 4  # not the 8 of the cell behind that face
    assert groups["load"].normals == pytest.approx(groups["Far"].normals)
    assert groups["load"].weights == pytest.approx([0.25] * 4)
    assert "*COUPLING is not read" in mesh.warnings[0]


@pytest.mark.parametrize("name", ["quad9", "tetra10", "wedge", "hexahedron20"])
def test_fields_of_a_vtu_are_groups(name, tmp_path):
    source = block(name)
    x, zone = source.points[:, 0], source.centres[:, 0].astype(int)
    points = np.pad(source.points, ((0, 0), (0, 3 - source.dimension)))
    marks = {"fixed-load": np.select([x == 0, x == 4], [0, 1], -1), "heat": x / 3}
    fields = {"zone": [zone], "keep": [(zone == 3) * 1.0]}
    meshio.Mesh(points, source.blocks, marks, fields).write(tmp_path / "part.vtu")
    mesh = read_mesh(tmp_path / "part.vtu")
    assert set(mesh.groups) == {"fixed", "load", "keep", "zone_0", "zone_1", "zone_2", "zone_3"}
    assert mesh.groups["keep"].cells.tolist() == np.flatnonzero(zone == 3).tolist()
    assert mesh.groups["load"].weights @ mesh.points[mesh.groups["load"].nodes, :2] == pytest.approx([4, 1])
