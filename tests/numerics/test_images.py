"""An image gives the numbers that were written, laid out as it looks."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from bench import Cells, InputError

LEVELS = np.array([[0, 90, 127, 1, 55], [17, 100, 3, 64, 8], [5, 6, 120, 33, 2]])
COLOURS = np.array([[[255, 0, 0], [0, 255, 0]], [[0, 0, 255], [9, 9, 9]], [[255, 255, 255], [10, 200, 30]]])
BRIGHTNESS = np.array([[76, 150], [29, 9], [255, 124]])

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_rows(path, rows):
    np.testing.assert_array_equal(Cells.read(path).values, np.asarray(rows, float)[::-1].T)


def full_range(dtype):
    """Return rows that reach both ends of a type's range."""
    if np.dtype(dtype).kind == "f":
        return (LEVELS / 7 - 3).astype(dtype)
    rows = LEVELS.astype(dtype)
    rows[0, 0] = np.iinfo(dtype).min
    rows[2, 1] = np.iinfo(dtype).max
    return rows


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"compression": "lzw"},
        {"compression": "zlib", "predictor": True},
        {"compression": "packbits", "rowsperstrip": 2},
        {"compression": "zstd", "tile": (16, 16), "bigtiff": True},
    ],
    ids=lambda storage: storage.get("compression", "raw"),
)
def test_a_tiff_gives_its_numbers(tmp_path, dtype, byteorder, storage):
    rows = full_range(dtype)
    tifffile.imwrite(tmp_path / "k.tif", rows, byteorder=byteorder, **storage)
    assert_rows(tmp_path / "k.tif", rows)


@pytest.mark.parametrize("bits", [4, 12])
def test_a_tiff_of_packed_samples_is_not_stretched(tmp_path, bits):
    rows = (LEVELS % 2**bits).astype("u1" if bits < 8 else "u2")
    tifffile.imwrite(tmp_path / "k.tif", rows, bitspersample=bits)
    assert_rows(tmp_path / "k.tif", rows)


@pytest.mark.parametrize(
    ("mode", "compression"), [("1", "group4"), ("1", "raw"), ("P", "tiff_lzw"), ("CMYK", "raw"), ("LA", "tiff_lzw")]
)
def test_a_tiff_drawing_is_black_and_white(tmp_path, mode, compression):
    rows = 255 * (LEVELS % 2)
    Image.fromarray(rows.astype("u1")).convert(mode).save(tmp_path / "k.tif", compression=compression)
    assert_rows(tmp_path / "k.tif", rows)


# Each orientation names the sides of the picture along which the stored first row and first column lie.
STORED = {
    1: LEVELS,  # top, left
    2: LEVELS[:, ::-1],  # top, right
    3: LEVELS[::-1, ::-1],  # bottom, right
    4: LEVELS[::-1],  # bottom, left
    5: LEVELS.T,  # left, top
    6: LEVELS.T[::-1],  # right, top
    7: LEVELS.T[::-1, ::-1],  # right, bottom
    8: LEVELS.T[:, ::-1],  # left, bottom
}


@pytest.mark.parametrize("orientation", STORED)
def test_an_image_is_turned_upright(tmp_path, orientation):
    stored = STORED[orientation].astype("u1")
    tag = [(274, "H", 1, orientation)]
    palette = np.tile(np.arange(256, dtype="u2") * 257, (3, 1))
    for compression in (None, "lzw"):
        for samples, options in (
            (stored, {}),
            (stored.astype("f4"), {}),
            (np.dstack([stored] * 3), {"photometric": "rgb"}),
            (stored, {"colormap": palette}),
        ):
            tifffile.imwrite(tmp_path / "k.tif", samples, extratags=tag, compression=compression, **options)
            assert_rows(tmp_path / "k.tif", LEVELS)

    exif = Image.Exif()
    exif[274] = orientation
    for dtype in ("u1", "u2"):
        Image.fromarray(stored.astype(dtype)).save(tmp_path / "k.png", exif=exif)
        assert_rows(tmp_path / "k.png", LEVELS)


def netpbm(kind, samples, maximum, newline="\n"):
    header = newline.join([kind, "# A comment 7", f"{samples.shape[1]} {samples.shape[0]}", f"{maximum}", ""]).encode()
    if kind in ("P2", "P3"):
        return header + " ".join(map(str, samples.ravel())).encode()
    return header + samples.astype("u1" if maximum < 256 else ">u2").tobytes()


@pytest.mark.parametrize("kind", ["P2", "P3", "P5", "P6"])
@pytest.mark.parametrize("maximum", [1, 100, 255, 256, 4095, 65535])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_netpbm_file_gives_its_numbers(tmp_path, kind, maximum, newline):
    rows = LEVELS * maximum // LEVELS.max()
    samples = np.dstack([rows] * 3) if kind in ("P3", "P6") else rows
    (tmp_path / "k.pnm").write_bytes(netpbm(kind, samples, maximum, newline))
    assert_rows(tmp_path / "k.pnm", rows)


def test_netpbm_bitmaps_floats_and_first_pixels_that_look_blank(tmp_path):
    for content, rows in (
        (b"P1\n3 1\n1 0 0\n", [[0, 255, 255]]),
        (b"Pf\n1 2\n-1.0\n" + np.array([1.5, -2], "<f4").tobytes(), [[-2], [1.5]]),
        (b"P5 3 1 255\n\n #", [[10, 32, 35]]),
        (b"P5 2 1 255\r\n ", [[10, 32]]),
    ):
        (tmp_path / "k").write_bytes(content)
        assert_rows(tmp_path / "k", rows)


def write_colours(path, samples):
    if path.suffix == ".png":
        path.write_bytes(imagecodecs.png_encode(samples))
    elif path.suffix == ".ppm":
        path.write_bytes(netpbm("P6", samples, np.iinfo(samples.dtype).max))
    elif path.stem == "planar":
        tifffile.imwrite(path, np.moveaxis(samples, -1, 0), photometric="rgb", planarconfig="separate")
    else:
        tifffile.imwrite(path, samples, photometric="rgb")


@pytest.mark.parametrize("name", ["k.png", "k.ppm", "k.tif", "planar.tif"])
def test_colours_give_their_brightness_at_full_depth(tmp_path, name):
    path = tmp_path / name
    write_colours(path, COLOURS.astype("u1"))
    assert_rows(path, BRIGHTNESS)

    deep_grey = LEVELS * 500 + 1
    write_colours(path, np.dstack([deep_grey] * 3).astype("u2"))
    assert_rows(path, deep_grey)

    write_colours(path, (COLOURS * 257).astype("u2"))
    np.testing.assert_allclose(Cells.read(path).values.T[::-1], 257 * COLOURS @ [0.299, 0.587, 0.114], atol=1)

    write_colours(path, np.array([[[25401, 0, 0], [0, 12938, 0]]], "u2"))
    with pytest.raises(InputError, match=r"\(row 1, column 2\) have the same brightness, 7595"):
        Cells.read(path)


def test_the_brightness_of_a_photograph_is_pillows(tmp_path):
    photograph = Image.fromarray(np.random.default_rng(0).integers(0, 256, (200, 300, 3), dtype="u1"))
    for name, options in (("k.png", {}), ("k.tif", {}), ("k.jpg", {}), ("jpeg.tif", {"compression": "jpeg"})):
        photograph.save(tmp_path / name, **options)
        with Image.open(tmp_path / name) as image:
            assert_rows(tmp_path / name, image.convert("L"))


@pytest.mark.parametrize("name", ["k.png", "k.tif", "planar.tif"])
def test_16_bit_alpha_must_be_opaque(tmp_path, name):
    samples = np.dstack([LEVELS] * 3 + [np.full_like(LEVELS, 65535)]).astype("u2")
    write_colours(tmp_path / name, samples)
    assert_rows(tmp_path / name, LEVELS)
    samples[1, 2, 3] = 65534
    write_colours(tmp_path / name, samples)
    with pytest.raises(InputError, match="row 2, column 3 is transparent"):
        Cells.read(tmp_path / name)


def test_levels_that_are_read_as_they_look_come_with_a_warning(tmp_path):
    tifffile.imwrite(tmp_path / "k.tif", LEVELS.astype("u1"), photometric="miniswhite")
    with pytest.warns(UserWarning, match="stores white as 0"):
        assert_rows(tmp_path / "k.tif", 255 - LEVELS)

    tifffile.imwrite(tmp_path / "k.tif", LEVELS > 50, photometric="miniswhite")
    with pytest.warns(UserWarning, match="stores white as 0"):
        assert_rows(tmp_path / "k.tif", np.where(LEVELS > 50, 0, 255))

    def chunk(content):
        return struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))

    header = b"IHDR" + struct.pack(">IIBBBBB", 2, 1, 4, 0, 0, 0, 0)
    chunks = [header, b"IDAT" + zlib.compress(b"\x00\x3f"), b"IEND"]
    (tmp_path / "k.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks)))
    with pytest.warns(UserWarning, match="levels 0 to 15"):
        assert_rows(tmp_path / "k.png", [[51, 255]])


def test_a_geotiff_has_its_no_data_cut_out_and_its_overviews_passed_over(tmp_path):
    with tifffile.TiffWriter(tmp_path / "k.tif") as file:
        file.write(np.array([[7, 65535], [3, 4]], "u2"), extratags=[(42113, "s", 0, "65535")], metadata=None)
        file.write(np.array([[5]], "u2"), subfiletype=1, metadata=None)
    with pytest.warns(UserWarning, match=r"no data \(65535\) in 1 of 4 cells"):
        assert_rows(tmp_path / "k.tif", [[7, 0], [3, 4]])


@pytest.mark.parametrize("scale", [1, 256, 257])
def test_a_palette_gives_brightness_and_marks_no_data_by_index(tmp_path, scale):
    palette = np.zeros((3, 256), "u2")
    palette[:, :6] = scale * COLOURS.reshape(6, 3).T
    indexes = np.arange(6, dtype="u1").reshape(3, 2)
    tifffile.imwrite(tmp_path / "k.tif", indexes, colormap=palette)
    assert_rows(tmp_path / "k.tif", BRIGHTNESS)
    tifffile.imwrite(tmp_path / "k.tif", indexes, colormap=palette, extratags=[(42113, "s", 0, "4")])
    with pytest.warns(UserWarning, match=r"no data \(4\)"):
        assert_rows(tmp_path / "k.tif", np.where(indexes == 4, 0, BRIGHTNESS))


STACK = np.stack([LEVELS, LEVELS + 1]).astype("u2")


@pytest.mark.parametrize(
    ("samples", "options", "words"),
    [
        (STACK, {}, "several frames"),
        (STACK, {"imagej": True, "truncate": True}, "several frames"),
        (STACK, {"volumetric": True, "tile": (16, 16)}, "several frames"),
        (STACK, {"planarconfig": "separate"}, "2 different bands"),
        (COLOURS.astype("f4"), {"photometric": "rgb"}, "3 different bands of float32"),
        (np.zeros((2, 2, 4), "u2"), {"photometric": "separated"}, "16-bit samples in the colour space SEPARATED"),
        (LEVELS.astype("c8"), {}, "save real numbers"),
        (np.array([[1, 2], [np.nan, 4]]), {}, "nan at row 2, column 1 of .*k.tif"),
        (None, {"shape": (4097, 4096), "dtype": "u1"}, "4,097 × 4,096 cells are beyond the limit"),
    ],
)
def test_a_tiff_that_is_no_single_field_is_refused(tmp_path, samples, options, words):
    tifffile.imwrite(tmp_path / "k.tif", samples, **{"photometric": "minisblack"} | options)
    with pytest.raises(InputError, match=words):
        Cells.read(tmp_path / "k.tif")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"P2 2 1 15 3 16", "row 1, column 2 holds 16, which is above the header's maximum of 15"),
        (b"P2 2 1 15 3", "2 samples, and 1 follow"),
        (b"P2 2 1 15 3 4 5", "2 samples, and 3 follow"),
        (b"P2 2 1 15 3 1.5", '".5" stands among'),
        (b"P5 2 1 255\nab" * 2, "one image of 2 bytes"),
        (b"P5 3 1 255 \n\xff\xff\x00", "unclear whether that is a pixel"),
        (b"P5 5000 5000 255\n", "beyond the limit"),
        (b"1,2\n3,4", "its format is not known"),
    ],
)
def test_a_damaged_netpbm_file_is_refused(tmp_path, content, words):
    (tmp_path / "k.pgm").write_bytes(content)
    with pytest.raises(InputError, match=words):
        Cells.read(tmp_path / "k.pgm")


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "packbits"])
def test_a_tiff_that_is_cut_short_is_never_read_as_other_numbers(tmp_path, compression):
    path = tmp_path / "k.tif"
    tifffile.imwrite(path, LEVELS.astype("u2"), compression=compression, rowsperstrip=1)
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="k.tif"):
            Cells.read(path)


def test_a_tiff_that_lacks_a_strip_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "k.tif", LEVELS.astype("u2"), compression="zlib", rowsperstrip=1)
    with tifffile.TiffFile(tmp_path / "k.tif", mode="r+") as file:
        counts = file.pages[0].tags["StripByteCounts"]
        counts.overwrite((*counts.value[:2], 0))
    with pytest.raises(InputError, match="parts of the image are missing"):
        Cells.read(tmp_path / "k.tif")


def test_a_scale_that_is_not_applied_is_named(tmp_path):
    note = '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.01</Item></GDALMetadata>'
    tifffile.imwrite(tmp_path / "k.tif", np.full((2, 3), 250, np.int16), extratags=[(42112, "s", 0, note)])
    with pytest.warns(UserWarning, match="without the scale"):
        assert (Cells.read(tmp_path / "k.tif").values == 250).all()
