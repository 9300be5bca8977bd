import pytest

from volunteer.runner.process import misses


@pytest.mark.parametrize("path", ["/lib64/ld.so", "/usr", "C:/Windows/x", "c:/program files (x86)/x"])
def test_the_systems_own_files_are_not_watched(path):
    assert misses._SYSTEM.match(path)


@pytest.mark.parametrize("path", ["/library/x.csv", "/users/x", "D:/Programming/x.csv", "C:/windows-data/x"])
def test_a_folder_that_only_begins_like_one_of_those_is(path):
    assert not misses._SYSTEM.match(path)
