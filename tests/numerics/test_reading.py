"""Cells from files as people save them."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from bench import Cells, Dirichlet, InputError, Problem, Rectangle
from bench.changes.digests_format_1 import format_1_fingerprint
from bench.changes.fingerprint import fingerprint

LOOKS = np.array([[1.5, 20, 0.003], [4, 1250.25, 6e-7]])
PLAIN = "1.5,20,0.003\n4,1250.25,6e-7\n"
GERMAN = "1,5;20;0,003\r\n4;1250,25;6E-07\r\n"


def read(tmp_path, content, name="k.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Cells.read(tmp_path / name, **options)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        GERMAN,
        GERMAN.replace(";", "\t").encode("utf-16"),
        GERMAN.replace(";", "  "),
        GERMAN.replace("1250", "1.250"),
        PLAIN.replace(",", " "),
        PLAIN.replace(",", ", ").encode("utf-8-sig"),
        PLAIN.replace("1250.25", '"1,250.25"'),
        '"1,5",20,"0,003"\n4,"1250,25","6e-7"',
        ("Wärmeleitfähigkeit, Probe 7\n\nlinks;Mitte;rechts\n" + GERMAN.replace("\n", "\n;;\n")).encode("cp1252"),
        "sep=;\n" + GERMAN.replace("\r", ";\r"),
        "# k in W/(m K)\nx1,x2,x3\n" + PLAIN,
        "layer,a,b,c\ntop,1.5,20,0.003\nbottom,4,1250.25,6e-7",
        pd.DataFrame(LOOKS).to_csv(),
    ],
)
def test_a_table_is_laid_out_as_it_looks(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content).values, LOOKS[::-1].T)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1,2,3\n4,5\n7,8,9", "row 2 ends at column 2"),
        ("title\n1,2,3\n4,,6", "row 3, column 2 is empty"),
        ("a,b,c\n1,2,\n4,5,", "row 2, column 3 is empty"),
        ("1,x,3\n4,5,6", 'row 1, column 2 holds "x"'),
        ("1 2\n3 nan", 'row 2, column 2 holds "nan"'),
        ("1,234\t5\n6\t7", '"1,234" at row 1, column 1 is ambiguous'),
        ("1.234;5\n6;7", '"1.234" at row 1, column 1 is ambiguous'),
        ("1,5;2.5\n6;7", "row 1, column 1"),
        ("1,05\n2,5", "row 1, column 2 .* ambiguous"),
        (pd.DataFrame(LOOKS).to_csv(index=False), "give skip_rows=1"),
        ("", "empty"),
        ("a,b\nc,d", "no rows of numbers"),
        (b"PK\x03\x04", "workbook"),
        pytest.param("1 " * 5000 + "\n1" * 4000 + " 1" * 4999, "beyond the limit", id="large"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_place(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


def test_options_settle_an_ambiguous_table(tmp_path):
    assert read(tmp_path, "1,234\t5", decimal=",").values[0, 0] == 1.234
    assert read(tmp_path, "1,234\t5", decimal=".").values[0, 0] == 1234
    assert read(tmp_path, "0,1\n2.5,3", skip_rows=1).values.tolist() == [[2.5], [3]]


def test_a_negative_k_is_named_by_its_place_in_the_file(tmp_path):
    with pytest.raises(InputError, match="k is -5 at row 4, column 2 of .*k.csv"):
        Problem("p", Rectangle(), k=read(tmp_path, "a,b\n1,2\n\n4,-5\n6,7"), boundary=Dirichlet(0))


@pytest.mark.parametrize(
    ("mode", "name"),
    [("L", "k.png"), ("RGB", "k.bmp"), ("RGBA", "k.png"), ("P", "k.gif"), ("I;16", "k.png"), ("I;16", "k.tif")],
)
def test_an_image_is_laid_out_as_it_looks(tmp_path, mode, name):
    levels = np.array([[0, 90, 255], [17, 200, 3]]) * (257 if mode == "I;16" else 1)
    image = Image.fromarray(levels.astype(np.uint16 if mode == "I;16" else np.uint8))
    (image.convert("RGB").quantize() if mode == "P" else image.convert(mode)).save(tmp_path / name)
    np.testing.assert_array_equal(Cells.read(tmp_path / name).values, levels[::-1].T)


def test_arrays_doubtful_images_and_tables_of_materials(tmp_path):
    np.save(tmp_path / "k.npy", LOOKS)
    np.testing.assert_array_equal(Cells.read(tmp_path / "k.npy").values, LOOKS)
    for pixels, words in (
        ([[[255, 0, 0], [0, 130, 0]]], "same brightness"),
        ([[[9, 9, 9, 255], [0, 0, 0, 0]]], "column 2 is transparent"),
    ):
        Image.fromarray(np.array(pixels, np.uint8)).save(tmp_path / "k.png")
        with pytest.raises(InputError, match=words):
            Cells.read(tmp_path / "k.png")
    with pytest.raises(InputError, match="check the path"):
        Cells.read(tmp_path / "absent.png")
    assert Cells([[0, 255]]).translate({0: 3, 255: 0.5}).values.tolist() == [[3, 0.5]]
    with pytest.raises(InputError, match=r"255 at values\[0, 1\]"):
        Cells([[0, 255]]).translate({0: 3})


def test_a_damaged_array_is_refused(tmp_path):
    np.save(tmp_path / "k.npy", LOOKS)
    whole = (tmp_path / "k.npy").read_bytes()
    for old, new in (
        (b"}", b" "),
        (b"(2, 3)", b"(2, 3 "),
        (b"(2, 3)", b"(2, 2)"),
        (b"<f8", b"<f4"),
        (b"'<f8'", b"12345"),
    ):
        with pytest.raises(InputError, match="k.npy: .*numpy.save"):
            read(tmp_path, whole.replace(old, new, 1), "k.npy")
    for length in range(len(whole)):
        with pytest.raises(InputError, match="k.npy: "):
            read(tmp_path, whole[:length], "k.npy")


def test_cells_from_a_file_keep_the_fingerprint_that_stores_hold(tmp_path):
    problem = Problem("p", Rectangle(), k=read(tmp_path, PLAIN), boundary=Dirichlet(0))
    assert fingerprint(problem)["k"] == "3684abc12da3a96d"
    assert format_1_fingerprint(problem)["k"] == "18e46c0a57aacbc8"
