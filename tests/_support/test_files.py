import os
import stat

import pytest

from anticq_gym._support._files import replace_file


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
@pytest.mark.parametrize("link", [None, os.symlink])
def test_a_file_keeps_its_mode_and_its_links(tmp_path, link, mode):
    (target := tmp_path / "target").write_text("old")
    target.chmod(mode)
    if link:
        link(target, tmp_path / "link")
    replace_file(tmp_path / "link" if link else target, [b"n", b"ew"])
    assert {path.read_text() for path in tmp_path.iterdir()} == {"new"}
    assert stat.S_IMODE(target.stat().st_mode) == mode and (tmp_path / "link").is_symlink() == (link is os.symlink)


def test_a_link_to_a_file_that_is_yet_to_come(tmp_path):
    (tmp_path / "link").symlink_to("elsewhere/target")
    replace_file(tmp_path / "link", [b"new"])
    (tmp_path / "plain").touch()
    assert (tmp_path / "elsewhere/target").read_text() == "new" and (tmp_path / "link").is_symlink()
    assert (tmp_path / "link").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_circle_of_links_is_named(tmp_path):
    (tmp_path / "link").symlink_to("link")
    with pytest.raises(OSError, match=r"cannot write .*link: Too many levels"):
        replace_file(tmp_path / "link", [b"new"])


def test_a_failure_half_way_leaves_the_old_content_and_no_litter(tmp_path):
    def parts():
        yield b"half"
        raise KeyboardInterrupt

    (target := tmp_path / "target").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        replace_file(target, parts())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_descriptor_that_the_shell_appends_to_loses_nothing(tmp_path):
    (target := tmp_path / "target").write_text("old ")
    with target.open("a") as held:
        replace_file(type(target)(f"/dev/fd/{held.fileno()}"), [b"new"])
    assert target.read_text() == "old new"
