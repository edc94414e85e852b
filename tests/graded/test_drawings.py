"""`read_drawing`, on pictures whose true shapes are known."""

from functools import cache

import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure
from PIL import Image, ImageColor
from shapely import Point, box
from shapely.affinity import rotate, scale

import bench
from bench import Convective, Flux, InputError, Materials, Problem, Rectangle, read_drawing

WIDTH, HEIGHT = 160, 110
PIXELS = ((0, WIDTH), (0, HEIGHT))
# The grey is just what black and white blend into.
COLOURS = {"air": "#ffffff", "brick": "#b22222", "steel": (0, 0, 0), "concrete": "#808080", "water": "#2060d0"}
PARTS = [
    ("brick", box(0, 12.3, WIDTH, 50.6)),
    ("steel", box(70.4, 30.2, 74.9, 90.7)),
    ("water", Point(30.3, 48).buffer(16.2, 128)),
    ("concrete", rotate(box(100, 40, 145, 75), 17)),
    ("steel", Point(30, 88).buffer(11, 64)),
]


@cache
def true_shapes():
    shapes = dict.fromkeys(COLOURS, shapely.Polygon()) | {"air": box(0, 0, WIDTH, HEIGHT)}
    for name, part in PARTS:
        shapes = {other: shape | part if other == name else shape - part for other, shape in shapes.items()}
    return shapes


@cache
def picture(samples=10, clear=None):
    """Each pixel is the mean of `samples` × `samples` points. The colour named `clear` is transparent."""
    x, y = np.meshgrid(*((np.arange(count * samples) + 0.5) / samples for count in (WIDTH, HEIGHT)))
    pixels = np.zeros((*x.shape, 4), np.uint8)
    for name, shape in true_shapes().items():
        colour = COLOURS[name] if name == "steel" else ImageColor.getrgb(COLOURS[name])
        shapely.prepare(shape)
        pixels[shapely.intersects_xy(shape, x, y)] = (0, 0, 0, 0) if name == clear else (*colour, 255)
    image = Image.fromarray(pixels[::-1]).reduce(samples)
    return image if clear else image.convert("RGB")


SAVED = {
    "blended.png": (picture, 0.05),
    "crisp.png": (lambda: picture(1), 0.5),
    "palette.gif": (lambda: picture().quantize(64), 0.1),
    "alpha.png": (lambda: picture(clear="air"), 0.05),
    "photo.jpg": (picture, 0.15),
}


@pytest.mark.parametrize("name", SAVED)
def test_the_shapes_tile_the_extent_and_follow_the_true_edges(name, here):
    make, mean_distance = SAVED[name]
    make().save(name)
    shapes = read_drawing(name, ((2, 2 + WIDTH / 100), (-1, HEIGHT / 50 - 1)), COLOURS)
    assert all(shape.is_valid for shape in shapes.values())
    assert shapely.union_all(list(shapes.values())).bounds == (2, -1, 2 + WIDTH / 100, HEIGHT / 50 - 1)
    shapes = {
        key: scale(shapely.affinity.translate(shape, -2, 1), 100, 50, origin=(0, 0)) for key, shape in shapes.items()
    }
    assert sum(shape.area for shape in shapes.values()) == pytest.approx(WIDTH * HEIGHT, rel=1e-12)
    assert shapely.union_all(list(shapes.values())).area == pytest.approx(WIDTH * HEIGHT, rel=1e-12)
    for key, truth in true_shapes().items():
        assert shapes[key].symmetric_difference(truth).area / truth.length < mean_distance
        assert shapely.hausdorff_distance(shapes[key].boundary, truth.boundary) < 1


def draw(layers, size=(120, 80)):
    """Paint shapes in turn on white with Matplotlib's renderer, and save that as a.png."""
    figure = Figure(np.divide(size, 100), dpi=100)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, size[0]), ylim=(0, size[1]))
    axes.axis("off")
    for colour, shape in layers:
        axes.fill(*shape.exterior.xy, color=colour, linewidth=0, snap=False)
    figure.savefig("a.png")
    return (0, size[0]), (0, size[1])


@pytest.mark.parametrize("angle", [1, 5, 21, 41, 49, 61, 85])
def test_corners_stay_sharp_and_straight_edges_are_single(angle, here):
    block = rotate(box(35, 25, 85, 55), angle)
    extent = draw([("green", block)])
    shape = read_drawing("a.png", extent, {"air": "white", "block": "green"})["block"]
    assert shapely.get_num_coordinates(shape) == 5 and shape.hausdorff_distance(block) < 0.1


@pytest.mark.parametrize("thickness, angle", [(2, 1), (2.5, 0), (2.5, 3), (2.5, 10), (2.8, 30)])
@pytest.mark.parametrize("colours", [("white", "#808080", "black"), ("red", "#ff8000", "yellow")])
def test_a_thin_layer_is_kept_though_its_colour_lies_between_its_neighbours(colours, thickness, angle, here):
    tops = [rotate(box(-200, -200, 300, top), angle, (60, 40)) for top in (300, 40.3 + thickness, 40.3)]
    extent = draw(zip(colours, tops, strict=True))
    layer = read_drawing("a.png", extent, dict(zip("abc", colours, strict=True)))["b"]
    assert layer.hausdorff_distance((tops[1] - tops[2]) & box(0, 0, 120, 80)) < 0.1


@pytest.mark.parametrize("side", [3, 4, 6])
def test_small_notches_and_tabs_are_kept(side, here):
    rng = np.random.default_rng(side)
    for is_notch in (True, False) * 3:
        left, top = rng.random(2) + (60, 50)
        block, square = box(20, 20, 100, top), box(left, top - side, left + side, top + side)
        truth = block - square if is_notch else block | square
        shape = read_drawing("a.png", draw([("black", truth)]), {"air": "white", "block": "black"})["block"]
        assert shape.hausdorff_distance(truth) < 1.5


def test_the_blended_rims_of_a_thin_bar_are_no_grey_strips(here):
    bar, grey = box(10.5, 20.5, 100.5, 22.5), box(20, 40, 60, 70)
    extent = draw([("black", bar), ("#808080", grey)])
    shapes = read_drawing("a.png", extent, {"air": "white", "bar": "black", "grey": "#808080"})
    assert shapes["bar"].hausdorff_distance(bar) < 0.1 and shapes["grey"].equals(grey)


def test_a_thin_bar_survives_the_overshoot_of_a_sharp_filter(here):
    large = Image.new("RGB", (1200, 400), "white")
    large.paste("#203080", (203, 205, 1004, 235))
    large.resize((120, 40), Image.Resampling.LANCZOS).save("a.png")
    bar = read_drawing("a.png", ((0, 120), (0, 40)), {"air": "white", "bar": "#203080"})["bar"]
    assert bar.hausdorff_distance(box(20.3, 16.5, 100.4, 19.5)) < 0.2


def test_a_thin_layer_of_an_unlisted_grey_gives_a_warning(here):
    extent = draw([("#808080", box(0, 0, 120, 43)), ("black", box(0, 0, 120, 40))])
    with pytest.warns(UserWarning, match="#808080"):
        read_drawing("a.png", extent, {"air": "white", "wall": "black"})


def test_the_paper_that_shows_between_abutting_shapes_moves_no_edge(here):
    parts = {"#b22222": box(0, 0, 120, 30.3), "black": box(0, 30.3, 120, 34.8), "#2060d0": box(0, 34.8, 120, 60.5)}
    extent = draw(parts.items())
    shapes = read_drawing("a.png", extent, {colour: colour for colour in ["white", *parts]})
    assert all(shapes[colour].hausdorff_distance(part) < 0.03 for colour, part in parts.items())


def test_compression_makes_no_islands_of_a_similar_colour(here):
    discs = {"#c86432": Point(120, 100).buffer(70, 64), "#d26e3c": Point(190, 100).buffer(60, 64)}
    extent = draw(discs.items(), (300, 200))
    Image.open("a.png").convert("RGB").save("a.jpg")
    shapes = read_drawing("a.jpg", extent, {colour: colour for colour in ["white", *discs]})
    assert all(shape.geom_type == "Polygon" for shape in shapes.values())
    assert shapes["#d26e3c"].area == pytest.approx(discs["#d26e3c"].area, rel=0.005)


def test_crisp_rectangles_are_exact_down_to_one_pixel(here):
    pixels = np.full((20, 30), 255, np.uint8)
    pixels[5:12, 4:20] = 0
    pixels[12, 4:25] = 128
    Image.fromarray(pixels).save("a.bmp")
    shapes = read_drawing("a.bmp", ((0, 30), (0, 20)), {"a": "white", "b": "#000000", "c": (128, 128, 128)})
    assert shapes["b"].equals(box(4, 8, 20, 15)) and shapes["c"].equals(box(4, 7, 25, 8))


def test_transparency_can_be_a_colour_of_its_own(here):
    picture(clear="concrete").save("a.png")
    shape = read_drawing("a.png", PIXELS, COLOURS | {"concrete": "transparent"})["concrete"]
    assert shape.area == pytest.approx(45 * 35, rel=1e-3)


def test_painted_air_is_a_body_with_a_convective_edge(here):
    def loss(shapes):
        air = shapes["air"]
        bodies = {"water": shapes["water"], "air": air}
        k = Materials(1, [(shapes["steel"], 20), (shapes["concrete"], 2)])
        boundary = {"x": Flux(0), "water": Convective(0.5, 60), "air": Convective(0.05, 10)}
        quantities = {"q": lambda result: result.flux("water")}
        return bench.refine(
            Problem("wall", Rectangle(*PIXELS, bodies=bodies), k=k, boundary=boundary, quantities=quantities), 0.003
        )

    picture().save("a.png")
    drawn, truth = loss(read_drawing("a.png", PIXELS, COLOURS)), loss(true_shapes())
    assert drawn.reached and drawn.value["q"] == pytest.approx(truth.value["q"], rel=0.003)


@pytest.mark.parametrize("left_out, colour", [("water", "#2060d0"), ("concrete", "#808080")])
def test_a_large_area_of_an_unlisted_colour_is_refused_with_a_place(left_out, colour, here):
    picture().save("a.png")
    with pytest.raises(InputError, match=f"{colour} at row .* is not among the colours") as refusal:
        read_drawing("a.png", PIXELS, {name: each for name, each in COLOURS.items() if name != left_out})
    x, y = map(float, str(refusal.value).split("point (")[1].split(")")[0].split(","))
    assert true_shapes()[left_out].contains(Point(x, y))


def test_thin_strays_and_absent_colours_give_warnings(here):
    pixels = np.array(picture())
    pixels[5, 60:150] = (0, 200, 0)
    Image.fromarray(pixels).save("a.png")
    with pytest.warns(UserWarning) as warned:
        shapes = read_drawing("a.png", PIXELS, COLOURS | {"foam": "#f0e060"})
    assert "one has the colour #00c800 at row 6" in str(warned[0].message) and '"foam" is nowhere' in str(
        warned[1].message
    )
    assert shapes["foam"].is_empty and shapes["air"].area == pytest.approx(true_shapes()["air"].area, rel=1e-3)


@pytest.mark.parametrize(
    "changes, pattern",
    [
        ({"path": "none.png"}, "cannot read the file"),
        ({"path": __file__}, "cannot read the picture"),
        ({"path": 3}, "give a picture's path"),
        ({"extent": (0, 1, 0, 1)}, r"give \(\(low, high\), \(low, high\)\)"),
        ({"colours": {}}, "give a dict"),
        ({"colours": {"a": "#12"}}, 'the colour of "a"'),
        ({"colours": {"a": (0.5, 0.5, 1.0)}}, "whole numbers"),
        ({"colours": {"a": "#ffffff", "b": (254, 255, 255)}}, '"a" and "b" are too alike'),
    ],
)
def test_bad_input(changes, pattern, here):
    picture().save("a.png")
    with pytest.raises(InputError, match=pattern):
        read_drawing(**{"path": "a.png", "extent": PIXELS, "colours": COLOURS} | changes)
