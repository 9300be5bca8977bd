import os

import pytest

from volunteer.owner.installs import find_sources


@pytest.fixture
def settings(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", str(path := tmp_path / "pip.conf"))
    monkeypatch.setenv("XDG_CONFIG_DIRS", str(tmp_path))
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("PATH", str(tmp_path))
    return path


def test_pips_settings_are_taken_as_pip_takes_them(settings, monkeypatch):
    settings.write_text(
        "[global]\nindex-url = http://localhost/global\nproxy = http://localhost:3128\nno-index = yes\n"
        f"find-links = {settings.parent} /absent\n[install]\nindex-url = http://localhost/install\n"
    )
    (settings.parent / "netrc").write_text("machine localhost login me password p@ss/word")
    monkeypatch.setenv("PIP_INDEX_URL", "")
    sources = find_sources(None)
    assert sources.variables["UV_DEFAULT_INDEX"] == "http://me:p%40ss%2Fword@localhost/install"
    assert sources.variables["UV_FIND_LINKS"] == str(settings.parent)
    assert (sources.variables["HTTPS_PROXY"], sources.no_index) == ("http://localhost:3128", True)
    assert str(settings.parent) in sources.readable


def test_package_index_takes_the_place_of_all_of_pips_indexes(settings):
    settings.write_text("[global]\nextra-index-url = http://localhost/extra\nno-index = yes")
    sources = find_sources("http://127.0.0.1/simple")
    assert sources.variables["UV_DEFAULT_INDEX"] == "http://127.0.0.1/simple"
    assert not sources.no_index
    assert "UV_INDEX" not in sources.variables


def test_pypi_never_stands_in_for_an_index_that_is_missing_or_unknown(settings):
    assert find_sources("file:///absent").variables["UV_DEFAULT_INDEX"] == "file:///absent"
    settings.write_text("not a section")
    assert find_sources(None).unknown
