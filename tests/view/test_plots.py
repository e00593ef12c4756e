import numpy as np
import pytest
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from streamreach import CPZ, plot_set, plot_tube
from streamreach.view.outline import outline
from tests.support.plants import cart, run, samples, scalar
from tests.support.sets import ring


def shape(region):
    return shapely.MultiPolygon([(rings[0], rings[1:]) for rings in outline(region)])


def ink(draw):
    """How many pixels a drawing covers."""
    figure = Figure(figsize=(2, 2))
    draw(figure.add_subplot()).axis("off")
    (canvas := FigureCanvasAgg(figure)).draw()
    return int((np.asarray(canvas.buffer_rgba())[..., :3] < 250).any(axis=2).sum())


@pytest.mark.floors
def test_an_outline_encloses_the_set_and_shows_its_hole():
    (polygon,) = shape(ring()).geoms
    assert len(polygon.interiors) == 1 and 0.75 * np.pi < polygon.area < 0.8 * np.pi
    assert shapely.contains_xy(polygon, *ring().sample(300, 0).T).all()


def test_an_outline_shows_dents_and_separate_parts():
    clover = shape(CPZ([1e6, 2], [[1e-3, 0], [0, 50]], [[2, 1], [1, 2]]))
    assert clover.area < 0.5 * clover.convex_hull.area
    assert len(shape(CPZ.box([0, 0], [1, 1]).union(CPZ.box([2, 0], [3, 1]))).geoms) == 2
    assert outline(CPZ([0, 0], np.eye(2), A=[[1, 1]], b=[3])) == []


def test_a_thousand_generators_make_one_piece_of_the_right_area():
    G = np.random.default_rng(0).normal(size=(2, 1000))
    area = 2 * np.abs(np.outer(G[0], G[1]) - np.outer(G[1], G[0])).sum()
    assert area <= shape(CPZ([0, 0], G)).area < 1.001 * area


@pytest.mark.parametrize(
    "region",
    [CPZ([1, 2]), CPZ([1, 2], np.zeros((2, 2))), CPZ([0, 0], [[1], [1]]), CPZ([0, 0], [[1], [0]]), CPZ([3], [[1]])],
    ids=repr,
)
def test_a_point_and_a_segment_are_visible(region):
    assert ink(lambda ax: plot_set(region, ax=ax)) > 10


def test_tubes_are_drawn_also_for_one_state_without_inputs_or_noise():
    assert ink(lambda ax: plot_tube(run(cart(), samples(60, episode_length=30))[1][10:], 1, ax=ax)) > 3000
    forecasts = run(scalar(0.0), [{"x": [0.9**k]} for k in range(20)])[1]
    assert (
        ink(lambda ax: plot_tube(forecasts, ax=ax)) > 100
        and ink(lambda ax: plot_set(forecasts[-1].sets[0], ax=ax)) > 10
    )


def test_the_first_wide_tubes_do_not_set_the_scale():
    forecasts = run(cart(forecast={"horizon": 20}), rows := samples(200))[1]
    ax, states = plot_tube(forecasts, ax=Figure().add_subplot()), [row["x"][0] for row in rows]
    bottom, top = ax.get_ylim()
    assert bottom < min(states) and max(states) < top
    assert (
        top - bottom
        < max(np.ptp([forecast.lo[-1, 0], forecast.hi[-1, 0]]) for forecast in forecasts if forecast.lo is not None) / 2
    )
