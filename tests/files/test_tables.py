import numpy as np
import pytest
from saving import (
    DATA,
    ROWS,
    H,
    csv_text,
    load,
    saved,
)

from simtorch import InputError


@pytest.mark.parametrize(
    ("variable", "axes"), [(None, "KMB"), ("first", None), ("scene.G", "KMB"), ("list", None)]
)
@pytest.mark.filterwarnings("ignore:Assumed")
def test_octaves_text_format(variable, axes):
    index = np.arange(24).reshape(2, 6, 2, order="F").transpose(2, 0, 1) + 1
    expected = (index + 1j / index)[: 1 if variable == "first" else 2]
    np.testing.assert_allclose(
        load(DATA / "octave.mat", 2, variable=variable, axes=axes), expected, rtol=1e-7
    )


def test_truncated_octave_text(tmp_path):
    text = (DATA / "octave.mat").read_text()
    (tmp_path / "h.mat").write_text(text[: text.index(" (9,")])
    with pytest.raises(InputError, match="8 of its 24"):
        load(tmp_path / "h.mat", 2)


@pytest.mark.parametrize(
    ("row", "message"),
    [("#N/A," * 6, r"NaN at index \[0, 0\]"), ("NA," * 6, "NaN"), ("0.5,1,1.5,2,2.5,3", "header")],
)
def test_no_row_is_dropped_or_added_silently(tmp_path, row, message):
    (tmp_path / "h.csv").write_text(f"{row}\n{csv_text()}")
    with pytest.raises(InputError, match=message):
        load(tmp_path / "h.csv")


def test_rows_of_empty_cells_are_remarked_on(tmp_path):
    (tmp_path / "h.csv").write_text(csv_text().replace("\n", "\n,,,,,\n", 1))
    with pytest.warns(UserWarning, match="from line 2"):
        np.testing.assert_array_equal(load(tmp_path / "h.csv"), H)


def test_both_parts_in_one_row(tmp_path):
    for axes, table in [("UMC", ROWS.view(float)), ("UCM", np.hstack([ROWS.real, ROWS.imag]))]:
        with pytest.raises(InputError, match=f"axes={axes}"):
            load(saved(tmp_path, table))
        np.testing.assert_array_equal(load(saved(tmp_path, table), axes=axes), H)
