"""No row of a table is lost, no label becomes data, and too large a table is refused before it is read."""

import csv
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from bench import Cells, InputError
from bench.problems.files import contents, tables

INTEGERS = np.array([[5, 60, 7], [8, 9, 100], [3, 2, 41]])
FLOATS = INTEGERS / 16 + 0.03125
pytestmark = pytest.mark.filterwarnings("ignore:.*one name heads rows")
either_kind = pytest.mark.parametrize("rows", [INTEGERS, FLOATS], ids=["integers", "floats"])


def read(tmp_path, content, name="k.csv", **options):
    """Return the rows that a file is read as, from the top."""
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Cells.read(tmp_path / name, **options).values.T[::-1].tolist()


LISTED_ERRORS = ["#N/A", "#NV", "#N/D", "#N/B", "#¡DIV/0!", "#¿NOMBRE?", "#WERT!", "#Н/Д", "#ДЕЛ/0!", "#YOK", "Err:502"]


@pytest.mark.parametrize("error", [*LISTED_ERRORS, "#UNLISTED", "#####"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_a_row_that_starts_with_an_error_value_is_refused(tmp_path, error, delimiter):
    for lines, row in (
        (["1|2|3", f"{error}|5|6", "7|8|9"], 2),
        ([f"{error}|2|3", "4|5|6"], 1),
        (["a|b|c", f"{error}|{error}|{error}", "4|5|6"], 2),
        (["1|2|3", f"{error}|{error}|{error}"], 2),
        ([f"{error}|2|3", f"{error}|5|6"], 1),
        (["1", error, "3"], 2),
    ):
        with pytest.raises(InputError, match=f"row {row}, column 1 holds") as refusal:
            read(tmp_path, "\n".join(lines).replace("|", delimiter))
        assert error in str(refusal.value)


@pytest.mark.parametrize("error", LISTED_ERRORS)
def test_an_error_value_is_no_heading_or_label(tmp_path, error):
    for content in (f"{error}\n2\n3", f'"{error}","{error}"\n"3","4"', f'"{error}",2\n"{error}",4'):
        with pytest.raises(InputError, match="row 1, column 1 holds"):
            read(tmp_path, content)


def test_an_error_value_in_an_old_code_page_is_refused(tmp_path):
    for error, encoding in (("#¡DIV/0!", "cp1252"), ("#Н/Д", "cp1251"), ("#ЗНАЧ!", "cp1251")):
        with pytest.raises(InputError, match="row 2, column 1 holds"):
            read(tmp_path, f"1;2\n{error};4\n5;6".encode(encoding))


@pytest.mark.parametrize(
    "comment",
    ["# 7 8", "#7 8", "#X Y", "#NOTE", "#seed 42", "#check!", "########", "#-----", "#N/A means none", "%PDF of k"],
)
@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_comment_stays_a_comment(tmp_path, comment, delimiter):
    assert read(tmp_path, f"{comment}\n5{delimiter}6\n3{delimiter}4") == [[5, 6], [3, 4]]


def as_r_writes(rows, sep=" ", quote='"', names=("V1", "V2", "V3"), row_names=(1, 2, 3)):
    """Return what write.table gives, whose header has no cell above the row names."""
    lines = [[f"{quote}{name}{quote}" for name in names]] if names else []
    for place, row in enumerate(rows):
        label = [f"{quote}{row_names[place]}{quote}"] if row_names else []
        lines.append(label + [str(value) for value in row])
    return "".join(sep.join(line) + "\n" for line in lines)


@either_kind
def test_labels_that_the_file_marks_are_left_out(tmp_path, rows):
    frame = pd.DataFrame(rows)
    for content in (
        frame.to_csv(),
        frame.to_csv(sep="\t"),
        frame.to_csv(sep=" "),
        frame.to_csv(sep=";", decimal=","),
        frame.to_csv(quoting=csv.QUOTE_ALL),
        frame.to_string(),
        frame.set_axis(["top", "middle", "bottom"]).to_csv(),
        frame.add_prefix("x").to_csv(),
        frame.add_prefix("x").to_csv(index=False),
        as_r_writes(rows),
        as_r_writes(rows, sep=","),
        as_r_writes(rows, sep="\t", quote=""),
        as_r_writes(rows, names=None),
        as_r_writes(rows, row_names=None),
        as_r_writes(rows, row_names=(7, 3, 12)),
        as_r_writes(rows, names=(10, 20, 30)),
        as_r_writes(rows, names=(10, 20, 30), row_names=None),
        as_r_writes(rows, sep=",", names=("", "V1", "V2", "V3")),
    ):
        assert read(tmp_path, content) == rows.tolist(), content


@either_kind
def test_labels_that_could_be_data_are_refused_and_the_option_settles_them(tmp_path, rows):
    frame = pd.DataFrame(rows)
    two_levels = pd.MultiIndex.from_tuples([(4, 0), (4, 1), (9, 0)])
    for content, options in (
        (frame.to_csv(index=False), {"skip_rows": 1}),
        (frame.to_csv(header=False), {"skip_columns": 1}),
        (frame.to_csv(header=False, sep=" "), {"skip_columns": 1}),
        (frame.add_prefix("x").to_csv(index_label="layer"), {"skip_columns": 1}),
        (frame.add_prefix("x").set_axis(two_levels).to_csv(), {"skip_columns": 2}),
        (frame.set_axis(["top", "middle", "bottom"]).to_csv(index_label="layer"), {"skip_rows": 1}),
        (frame.set_axis([0.5, 1.5, 2.5]).to_csv(), {"skip_rows": 1, "skip_columns": 1}),
        (as_r_writes(rows, quote="", names=None), {"skip_columns": 1}),
        (as_r_writes(rows, quote="", names=("a", "b", "c")), {"skip_columns": 1}),
        (as_r_writes(rows, names=None, row_names=(7, 3, 12)), {"skip_columns": 1}),
    ):
        advice = " and ".join(f"{name}={value}" for name, value in options.items())
        with pytest.raises(InputError, match=f"give {advice} if"):
            read(tmp_path, content)
        assert read(tmp_path, content, **options) == rows.tolist(), content


def test_options_can_declare_a_count_to_be_data(tmp_path):
    assert read(tmp_path, "0,1\n1,7", skip_rows=0, skip_columns=0) == [[0, 1], [1, 7]]
    with pytest.raises(InputError, match="give skip_columns=1"):
        read(tmp_path, pd.DataFrame(INTEGERS).to_csv(), skip_rows=1)
    with pytest.raises(InputError, match="skip_columns=2 leaves none"):
        read(tmp_path, "5,6\n7,8", skip_columns=2)


def test_one_column_from_pandas(tmp_path):
    column = pd.Series([4.5, 7, 2])
    assert read(tmp_path, column.to_csv()) == [[4.5], [7], [2]]
    with pytest.raises(InputError, match="give skip_rows=1"):
        read(tmp_path, column.to_csv(index=False))
    with pytest.raises(InputError, match="row 2, column 1 is empty"):
        read(tmp_path, column.mask(column == 7).to_csv(index=False, header=False))


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("", [[1, 1], [2, 2], [3, 3]]),
        ("", [[1, 9], [2, 4]]),
        ("", [[0, 0, 1], [0, 1, 1]]),
        ("", [[0, 1, 2]]),
        ("a,b\n", [[0, 1], [1, 0]]),
        ("Conductivity, sample 7\n", [[1, 2, 3], [4, 5, 6]]),
        ("k\n", [[4, 2], [7, 5]]),
    ],
)
def test_ordinary_integers_are_data(tmp_path, heading, rows):
    assert read(tmp_path, heading + "\n".join(",".join(map(str, row)) for row in rows)) == rows


@pytest.mark.parametrize("header", ["BM,BN", "BMI of the samples", "P2,P3", "P1 P2", "P5 (mm)", "Pf Pg", "GIF89a,b"])
@pytest.mark.parametrize("name", ["k.csv", "k.txt"])
def test_a_table_that_starts_like_an_image_is_a_table(tmp_path, header, name):
    assert read(tmp_path, f"{header}\n" + "5,6\n7,8\n" * 9, name) == [[5, 6], [7, 8]] * 9


def test_a_column_that_is_also_a_valid_image_is_a_table_by_its_suffix(tmp_path):
    assert read(tmp_path, "P2\n1\n2\n9\n4\n5\n") == [[1], [2], [9], [4], [5]]


@pytest.mark.parametrize(
    ("rows", "columns", "delimiter"),
    [(4097, 4096, ","), (4096, 4097, " "), (4096**2 + 1, 1, ","), (1, 4096**2 + 1, ";")],
)
def test_too_large_a_table_is_refused_without_splitting_it(tmp_path, rows, columns, delimiter):
    path = tmp_path / "k.csv"
    path.write_text((f"7{delimiter}" * (columns - 1) + "7\n") * rows)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"{rows:,} × {columns:,} cells are beyond the limit"):
            Cells.read(path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    longest_line = 2 * columns
    assert peak < 20e6 + 4 * longest_line


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_labels_and_comments_do_not_count_against_the_limit(tmp_path, monkeypatch, encoding):
    rows = np.random.default_rng(0).integers(10, 99, (100, 7))
    for module in (contents, tables):
        monkeypatch.setattr(module, "MOST_CELLS", rows.size)
    text = "A title\n# A comment\n" + pd.DataFrame(rows).to_csv(lineterminator="\r\n,,\r\n") + "# The end\n\n"
    assert read(tmp_path, text.encode(encoding)) == rows.tolist()
    with pytest.raises(InputError, match="101 × 7 cells are beyond the limit"):
        read(tmp_path, (text + "100,1,2,3,4,5,6,7").encode(encoding))


def test_labels_that_count_down_or_from_elsewhere_are_ambiguous(tmp_path):
    frame = pd.DataFrame(np.r_[FLOATS, FLOATS + 1])
    for part in (frame.iloc[::-1], frame.iloc[2:], frame.iloc[::-1].astype(int)):
        with pytest.raises(InputError, match="skip_columns=1 if it is"):
            read(tmp_path, part.to_csv(header=False))
        assert read(tmp_path, part.to_csv(header=False), skip_columns=1) == part.values.tolist()
    with pytest.raises(InputError, match="row 1 counts from 1"):
        read(tmp_path, frame.set_axis([1, 2, 3], axis=1).to_csv(index=False))


@pytest.mark.parametrize(
    ("text", "option", "rows"),
    [
        ("a,b,c\n<0.1,6,7\n<0.1,9,4\n", {"skip_columns": 1}, [[6, 7], [9, 4]]),
        ("50%,6,7\n(5),9,4\n", {"skip_columns": 1}, [[6, 7], [9, 4]]),
        ('"","X","V1"\n"1",1,5.5\n"2",2,8.5\n"3",3,2.5\n', {"skip_columns": 2}, [[5.5], [8.5], [2.5]]),
        ("layer,10,20,30\ntop,5.5,6.5,7.5\nbase,8.5,9.5,4.5\n", {"skip_rows": 1}, [[5.5, 6.5, 7.5], [8.5, 9.5, 4.5]]),
        ("    a  b\n3   5  1\n7   9  4\n20  2  6\n", {"skip_columns": 1}, [[5, 1], [9, 4], [2, 6]]),
    ],
    ids=["detection limits", "signs", "R's former index", "pivot", "to_string"],
)
def test_more_tables_that_can_be_read_in_two_ways(tmp_path, text, option, rows):
    with pytest.raises(InputError, match=f"ambiguous.*{next(iter(option))}="):
        read(tmp_path, text)
    assert read(tmp_path, text, **option) == rows


@pytest.mark.parametrize("name", ["k", '"k"'])
def test_one_name_above_two_columns_may_mean_decimal_commas(tmp_path, name):
    text = f"{name}\n5,5\n6,25\n7,5\n"
    with pytest.warns(UserWarning, match='decimal=","'):
        assert read(tmp_path, text) == [[5, 5], [6, 25], [7, 5]]
    assert read(tmp_path, text, decimal=",") == [[5.5], [6.25], [7.5]]
