"""Topology optimization from the problem file to the delivered design, on small grids."""

import meshio
import numpy as np
import pytest
from scipy import ndimage, stats
from scipy.spatial import KDTree

from betaform.app import InputError, load, run
from betaform.fem import multigrid
from betaform.fem.continuum import Material
from betaform.fem.grid import Grid
from betaform.optimize.outcome import Monitor, Options
from betaform.topopt import schedule
from betaform.topopt.densities import Densities
from betaform.topopt.relaxed import Relaxation
from betaform.topopt.stage import Stage
from support import CASES, assert_derivative
from support.grids import solved

BRIDGE = ["continuum.grid=[48, 16]", "topology.filter_radius=5"]
BEAM = ["continuum.grid=[36, 12]", "continuum.size=[150, 50]", "topology.filter_radius=8"]
CARRIED = [f"targets.sag{k}={{pf=0.5}}" for k in (1, 2, 3)]


@pytest.fixture(autouse=True)
def _short_schedule(monkeypatch):
    monkeypatch.setattr(schedule, "ITERATIONS", {2: 50, 3: 40})


def bridge(*overrides):
    return load(CASES / "bridge.toml", overrides=[*BRIDGE, *overrides])


def beam(*overrides):
    return load(CASES / "mbb.toml", overrides=[*BEAM, *overrides])


def shaped(problem, monitor=None, **options):
    return problem.parts[0].driver()(problem.model, Options(**options), monitor or Monitor())


def flexibility(grid, density):
    """The bridge's sags per unit load, by scikit-fem."""
    x, y = grid.points.T
    held = np.stack([(x == 0) & (y == 0), np.isin(x, (0, 120)) & (y == 0)], axis=1)
    loads = np.zeros((3, *held.shape))
    for load_, place in zip(loads, (30, 60, 90), strict=True):
        load_[(x == place) & (y == 0), 1] = -1
    return np.einsum("and,bnd->ab", loads, solved(grid, Material(0.3), 3300.0 * density, held, loads))


def test_the_written_design_has_the_reported_probability_when_solved_by_another_code(tmp_path):
    result = run(bridge(), out=tmp_path)
    written, grid = meshio.read(tmp_path / "design.vtu"), Grid((48, 16), (120.0, 40.0))
    centres = written.points[written.cells[0].data].mean(axis=1)[:, :2]
    density = np.zeros(len(grid.volumes))
    density[KDTree(grid.centres).query(centres)[1]] = written.cell_data["density"][0]
    assert result.status == "verified"
    assert set(density) == {0, 1}
    assert ndimage.label(density.reshape(grid.cells))[1] == 1
    assert result.objective == pytest.approx(density.mean())
    assert result.objective < 0.6
    sags = flexibility(grid, density)
    law = stats.multivariate_normal(
        100 * sags.sum(axis=1), 100 * sags @ sags.T, seed=0, abseps=1e-7, releps=0
    )
    pf = 1 - law.cdf(np.full(3, 1.5))
    assert result.events["system"].pf == pytest.approx(pf, rel=0.03)
    assert 0.7e-3 < pf < 1.03e-3


def test_the_deterministic_bridge_just_holds_at_the_means():
    outcome = shaped(bridge(), method="deterministic")
    assert 1.45 < 100 * flexibility(Grid((48, 16), (120.0, 40.0)), outcome.design).sum(axis=1).max() <= 1.5
    assert outcome.status == "not_verified"


def test_auto_corrects_a_target_that_the_linearization_misses():
    gumbel = [f'random.F{k}={{dist="gumbel", mean=100, std=10}}' for k in (1, 2, 3)]
    plain, corrected = (shaped(bridge(*gumbel), method=method) for method in ("single-loop", "auto"))
    assert plain.estimates["system"].pf <= 1e-3 < plain.verdicts["system"].check.pf / 1.1
    assert plain.status == "not_verified"
    assert corrected.status == "verified"
    assert corrected.verdicts["system"].check.pf > 0.7e-3


@pytest.mark.parametrize("event", ["all(sag1, sag2, sag3)", "all(not(sag1), not(sag2), sag3)"])
def test_parallel_and_general_events(event):
    system = [f'events.system="{event}"', "targets.system={pf=0.005}"]
    outcome = shaped(bridge(*system, *CARRIED))
    assert outcome.status == "verified"
    assert not outcome.warnings
    assert outcome.cost < 0.5
    problem = bridge(*system)
    outcome = shaped(problem)
    assert any("rewards" in warning for warning in outcome.warnings)
    assert outcome.status != "verified" or not problem.parts[0].analysis.unsupported(outcome.design > 0)


def test_least_compliance_uses_all_the_material_and_obeys_the_controls():
    outcome = shaped(
        beam("regions.hole={x=[50, 70], y=[15, 35]}", 'topology.void=["hole"]', 'topology.mirror=["y"]')
    )
    density = outcome.design.reshape(36, 12)
    assert outcome.status == "verified"
    assert 0.49 < density.mean() <= 0.5
    assert not density[12:17, 4:8].any()
    np.testing.assert_array_equal(density, density[:, ::-1])
    assert outcome.cost < 260


def test_members_keep_the_smallest_size():
    finer = ["continuum.grid=[60, 20]", "topology.filter_radius=4"]
    thin, thick = (shaped(beam(*finer, *size)) for size in ([], ["topology.min_size=7.5"]))
    assert thick.status == "verified"
    assert thick.cost < 1.2 * thin.cost
    thin, thick = (outcome.design.reshape(60, 20) > 0 for outcome in (thin, thick))
    assert (ndimage.binary_opening(thin, np.ones((3, 3))) != thin).sum() > 10
    np.testing.assert_array_equal(ndimage.binary_opening(thick, np.ones((3, 3))), thick)
    assert thick.mean() <= 0.5


def test_a_size_that_leaves_too_little_material_is_not_passed_over_in_silence():
    outcome = shaped(beam("topology.min_size=12"))
    assert outcome.status == "infeasible" or "worse than the grey" in outcome.warnings[0]


def test_a_step_that_cuts_a_load_path_is_taken_back():
    coarse = ["continuum.grid=[36, 12]", "topology.filter_radius=6", "topology.min_size=10"]
    outcome = shaped(bridge(*coarse, 'topology.mirror=["x"]'), max_iterations=40)
    assert outcome.details["topology"]["grey_cost"] == pytest.approx(outcome.cost, rel=0.2)


def test_the_units_do_not_matter():
    metres = ["continuum.size=[0.15, 0.05]", "topology.filter_radius=0.008", "continuum.E=2e11"]
    metres += ["regions.roller={x=0.15, y=0}", "regions.top={x=0, y=0.05}"]
    assert 2e11 * shaped(beam(*metres)).cost == pytest.approx(shaped(beam()).cost, rel=0.01)


@pytest.mark.parametrize("variable", ["{low=0.5, high=2, start=0.6}", "{choices=[0.5, 1.3, 1.5]}"])
def test_a_named_variable_moves_beside_the_densities(variable):
    sheet = [f"design.t={variable}", 'continuum.thickness="t"', 'optimize.minimize="volume"']
    outcome = shaped(bridge(*sheet))
    assert outcome.status == "verified"
    assert outcome.design[0] in (1.3, 1.5) if "choices" in variable else outcome.design[0] > 0.7
    assert outcome.cost == pytest.approx(4800 * outcome.design[0] * outcome.design[1:].mean())
    assert outcome.cost < 4800 * 0.58


def test_a_target_that_the_solid_misses_is_infeasible():
    outcome = shaped(bridge("continuum.E=1000"))
    assert outcome.status == "infeasible"
    assert outcome.details["obstacles"]["targets"] == ["system"]
    assert outcome.cost > 0.95


def test_too_little_material_to_carry_the_load_is_never_verified():
    outcome = shaped(beam('optimize.constraints.material="volume_fraction <= 0.02"'))
    assert outcome.status == "infeasible"


def test_a_run_cut_short_says_so():
    outcome = shaped(beam(), max_iterations=3)
    assert (outcome.status, outcome.iterations) == ("not_converged", 3)
    assert set(outcome.design) == {0, 1}


def test_other_methods_are_refused():
    with pytest.raises(InputError, match="single-loop"):
        run(bridge(), method="ria")


class Interrupted(Monitor):
    """Keeps the checkpoint of one iteration, and hands it to the next run."""

    def __init__(self, at):
        self.left, self.saved = at, None

    def store(self, key, state):
        self.left -= 1
        if self.left == 0:
            self.saved = {name: np.array(value) for name, value in state().items()}

    def recall(self, key):
        return self.saved


@pytest.mark.parametrize("at", [7, 35, 50])
def test_a_resumed_run_ends_at_the_same_design(at, monkeypatch):
    monkeypatch.setattr(multigrid, "DIRECT_WORK", 0)  # so that warm starts matter
    sheet = ["design.t={choices=[0.9, 1.1]}", 'continuum.thickness="t"', "continuum.grid=[24, 8]"]
    monitor = Interrupted(at)
    whole, resumed = shaped(bridge(*sheet), monitor), shaped(bridge(*sheet), monitor)
    assert monitor.left == 2 * at - 100
    np.testing.assert_array_equal(resumed.design, whole.design)
    assert resumed.verdicts["system"].check.pf == whole.verdicts["system"].check.pf
    assert resumed.details == whole.details


def test_a_part_in_three_dimensions_is_extruded():
    small = ["continuum.grid=[24, 4, 12]", "topology.filter_radius=5", 'topology.extrude="y"']
    small.append('optimize.constraints.material="volume_fraction <= 0.4"')
    outcome = shaped(load(CASES / "cantilever_3d.toml", overrides=small))
    density = outcome.design.reshape(24, 4, 12)
    assert outcome.status == "verified"
    assert 0.39 < density.mean() <= 0.4
    assert not np.ptp(density, axis=1).any()


def test_the_optimizer_gets_true_gradients():
    sheet = ["design.t={low=0.5, high=2}", 'continuum.thickness="t"', 'optimize.minimize="compliance"']
    problem = bridge(
        "continuum.grid=[8, 3]", "topology.filter_radius=25", 'optimize.constraints.v="volume <= 9"', *sheet
    )
    part = problem.parts[0]
    part.analysis.stage = Stage(exact=False)
    relaxation = Relaxation(problem.model, Densities(part.layout), part.analysis)
    relaxation.sharpness = 3.0

    def outputs(x):
        state = relaxation.at(x)
        cost, (value, slope) = state.cost(np.zeros(0)), state.constraints()
        sag = state.margins.gradients(np.ones((1, 3)), [1], design=True)
        return [(cost.value, cost.gradient), (value[0], slope[0]), (sag.values[0], sag.design[0])]

    x = np.r_[1.2, np.random.default_rng(0).uniform(0.3, 0.8, 24)]
    for k, (_, gradient) in enumerate(outputs(x)):
        assert_derivative(lambda y, k=k: outputs(y)[k][0], x, gradient, step=1e-5)
