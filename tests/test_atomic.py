import os

import pytest

from hmmvt.runtime.atomic import atomic_write


def test_an_error_leaves_the_old_contents_and_no_draft(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write("new")
        file.flush()
        assert path.read_text() == "old"
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_links_and_permissions_are_kept(tmp_path):
    path, link = tmp_path / "out", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write("é\r\n")
    assert path.read_bytes() == "é\r\n".encode()
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600


def test_errors_name_the_callers_path(tmp_path):
    with (
        pytest.raises(FileNotFoundError, match=r"absent[/\\]+out"),
        atomic_write(tmp_path / "absent/out"),
    ):
        pass


def test_a_file_that_is_busy_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(13, "Access is denied")] * 2, os.replace

    def busy(draft, target):
        if refusals:
            raise refusals.pop()
        replace(draft, target)

    monkeypatch.setattr(os, "replace", busy)
    with atomic_write(tmp_path / "out") as file:
        file.write("new")
    assert (tmp_path / "out").read_text() == "new" and not refusals
