"""The cylinder's mesh against its geometry, and its flow against the published benchmark."""

import numpy as np
import pytest

import fe_opt as fo
from fe_opt.forms.cylinder_flow import cylinder_flow
from fe_opt.meshes.cylinder import cylinder_channel
from fe_opt.meshes.generate import generate


def test_the_parts_have_their_sizes_and_the_circle_is_curved():
    domain = cylinder_channel(refine=-1, slots_at=0.1)
    lengths = {"inlet": 0.41, "outlet": 0.41, "walls": 4.2, "top_slot": 0.1, "bottom_slot": 0.1}
    assert {tag: fo.evaluate(1 * domain.ds(tag)) for tag in lengths} == pytest.approx(lengths)
    # A polygon of these 16 sides would be 6e-3 too short.
    assert fo.evaluate(1 * domain.ds("cylinder")) == pytest.approx(0.1 * np.pi, rel=1e-4)
    assert fo.evaluate(1 * domain.dx()) == pytest.approx(2.2 * 0.41 - np.pi / 400, rel=1e-6)
    assert domain.mesh.topology.index_map(2).size_global == 160


def test_without_slots_the_flow_is_schaefer_and_tureks():
    """Nabh's values. Forces taken on the surface converge slowly, hence the tolerances."""
    flow = cylinder_flow(cylinder_channel(refine=1))
    flow.pde.solve()
    assert fo.evaluate(flow.on_surface["drag"]) == pytest.approx(5.57953523384, rel=0.01)
    assert fo.evaluate(flow.on_surface["lift"]) == pytest.approx(0.010618948146, rel=0.03)
    assert fo.evaluate(flow.on_surface["pressure_difference"]) == pytest.approx(
        0.11752016697, rel=0.01
    )


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [({"refine": -3}, "no cell"), ({"refine": 40}, "32-bit"), ({"slots_at": 0.15}, "slot starts")],
)
def test_an_impossible_mesh_is_refused(keywords, cause):
    with pytest.raises(fo.ProblemError, match=cause):
        cylinder_channel(**keywords)


def test_a_faulty_drawing_raises_on_all_ranks_and_closes_gmsh():
    import gmsh

    with pytest.raises(ZeroDivisionError):
        generate(lambda model: 1 / 0)
    assert not gmsh.isInitialized()


def test_an_open_gmsh_session_is_left_as_it_was(capfd):
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.add("another")
        gmsh.model.setCurrent("mine")
        models = gmsh.model.list()
        cylinder_channel(refine=-2)
        assert (gmsh.model.list(), gmsh.model.getCurrent()) == (models, "mine")
        assert gmsh.option.getNumber("Mesh.ElementOrder") == 1
    finally:
        gmsh.finalize()
    assert capfd.readouterr().out == ""
