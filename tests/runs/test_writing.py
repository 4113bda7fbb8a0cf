from contextlib import suppress

from simtorch.runs import writing


def test_a_failed_write_leaves_the_old_file(tmp_path):
    writing.write_text(tmp_path / "a.txt", "old")
    with suppress(KeyboardInterrupt), writing.atomic(tmp_path / "a.txt") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
