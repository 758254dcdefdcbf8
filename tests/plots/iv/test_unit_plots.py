import geopandas
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from shapely import box

from econzoo import plots
from support.iv import quick_result, tiny_model

matplotlib.use("agg")

# Unit u has median u and a 90% interval as wide as 0.9 (u + 1). Its square starts at x = u.
UNITS = np.arange(1, 5)
VALUES = xr.DataArray(
    UNITS + np.linspace(-0.5, 0.5, 101)[None, :, None] * (UNITS + 1),
    dims=("chain", "draw", "unit"),
    coords={"unit": UNITS},
    name=r"$\nonsense{$",
)
SHAPES = geopandas.GeoDataFrame(
    {"id": ["03", "01", "04", "02"]}, geometry=[box(u, 0, u + 1, 1) for u in (3, 1, 4, 2)]
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def colours_by_position(collection):
    starts = [int(path.vertices[:, 0].min()) for path in collection.get_paths()]
    return dict(zip(starts, collection.get_facecolors(), strict=True))


def test_colours_and_circles_follow_the_labels():
    ax = plots.choropleth(VALUES, SHAPES, unit="id", cmap="viridis")
    areas, circles = ax.collections
    for unit, colour in colours_by_position(areas).items():
        np.testing.assert_allclose(colour, plt.get_cmap("viridis")((unit - 1) / 3), atol=0.01)
    diameters, units = np.sqrt(circles.get_sizes()), circles.get_offsets()[:, 0] - 0.5
    np.testing.assert_allclose(diameters / (units + 1), diameters.max() / 5)
    ax.figure.canvas.draw()


def test_widths_can_be_the_colours_on_given_axes():
    ax = plt.subplots()[1]
    assert plots.choropleth(VALUES, SHAPES.set_index("id"), show="width", ax=ax) is ax
    np.testing.assert_allclose(ax.child_axes[0].get_ylim(), [1.8, 4.5])


def test_masked_units_and_shapes_without_values_are_hatched():
    values = VALUES.where(VALUES["unit"] != 2).sel(unit=[1, 2, 3])
    hatched, filled = plots.choropleth(values, SHAPES, unit="id", show="median").collections
    assert hatched.get_hatch()
    assert sorted(path.vertices[:, 0].min() for path in hatched.get_paths()) == [2, 4]
    assert set(colours_by_position(filled)) == {1, 3}


@pytest.mark.parametrize("stretch", [1.0, 4.4, 12.0])
def test_the_colour_bar_s_text_is_inside_the_figure(stretch):
    shapes = SHAPES.set_index("id").scale(1, stretch)
    ax = plots.choropleth(VALUES, shapes, show="width")
    ax.figure.canvas.draw()
    assert ax.child_axes[0].yaxis.label.get_window_extent().x1 <= ax.figure.bbox.x1


def test_values_without_draws_get_colours_only():
    assert len(plots.choropleth(VALUES.mean(("chain", "draw")), SHAPES, unit="id").collections) == 1


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (VALUES, {}, "name it with unit="),
        (VALUES.sel(unit=[1, 2]), {}, "name it with unit="),
        (VALUES, {"unit": "name"}, "no column 'name'"),
        (VALUES.expand_dims(time=2), {"unit": "id"}, "Reduce the rest"),
        (VALUES.drop_vars("unit"), {"unit": "id"}, "no labels"),
        (VALUES * np.nan, {"unit": "id"}, "nothing to plot"),
        (VALUES, {"unit": "id", "prob": 90}, "prob must"),
        (VALUES, {"unit": "id", "show": "sd"}, "show must"),
    ],
)
def test_bad_maps(values, options, message):
    with pytest.raises(ValueError, match=message):
        plots.choropleth(values, SHAPES, **options)


def test_map_of_the_spatial_effects():
    grid = geopandas.GeoSeries([box(u % 4, u // 4, u % 4 + 1, u // 4 + 1) for u in range(16)])
    ax = plots.iv.effects_map(quick_result(tiny_model(), 20), grid)
    low, high = ax.child_axes[0].get_ylim()
    assert low == -high


def test_group_means_and_intervals_follow_the_labels():
    ax = plots.welfare_by_group(VALUES, {"4": "b$", "3": "a", "2": "b$", "1": "a"})
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a\nn = 2", "b\\$\nn = 2"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [2, 3])
    ends = np.array(ax.collections[-1].get_segments())[..., 0]
    np.testing.assert_allclose(ends, [[2 - 1.35, 2 + 1.35], [3 - 1.8, 3 + 1.8]])
    ax.figure.canvas.draw()


def test_bins_are_named_by_their_rounded_ends():
    bins = pd.qcut(pd.Series([230.515, 300.0, 384.108, 1619.227], UNITS), 2)
    labels = plots.welfare_by_group(VALUES, bins).get_yticklabels()
    assert [label.get_text() for label in labels] == ["231 to 342\nn = 2", "342 to 1,619\nn = 2"]


def test_categories_keep_their_order_and_constant_or_masked_groups_are_drawn():
    groups = pd.Series(pd.Categorical(["low", "high", "mid", "mid"], ["low", "mid", "high"]), UNITS)
    values = VALUES.where(VALUES["unit"] != 1, 0.0).where(VALUES["unit"] != 2)
    ax = plots.welfare_by_group(values, groups)
    assert [label.get_text().split()[0] for label in ax.get_yticklabels()] == ["low", "mid", "high"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [0, 3.5, np.nan])


@pytest.mark.parametrize(
    ("groups", "error", "message"),
    [
        (["a", "a", "b", "b"], TypeError, "matched by label"),
        (pd.Series(list("aabbc")), ValueError, "not in the values: 0"),
        (pd.Series(["a", None, "b", "b"], UNITS), ValueError, "missing for 2"),
    ],
)
def test_bad_groups(groups, error, message):
    with pytest.raises(error, match=message):
        plots.welfare_by_group(VALUES, groups)
