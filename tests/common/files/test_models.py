import codecs
from typing import Any, Literal

import pytest
from pydantic import BaseModel, Field

from broker.common.errors import InputError
from broker.common.files import FileLimits, Megabytes, Percent, Seconds, load, validate


class Node(BaseModel):
    name: str
    tier: Literal["fog", "cloud"] = "fog"
    round_trip: Seconds = 0.0
    memory: Megabytes | None = None
    slots: int = Field(default=1, gt=0)


class Pool(BaseModel):
    nodes: list[Node] = []
    qos: Percent = 95.0
    on: bool = True
    extra: Any = None


YAML = "qos: 99.5%\nnodes:\n  - name: café\n    round_trip: 2ms\n    memory: 1.5 GB\n"
JSON = '{"qos": 99.5,\n "nodes": [{"name": "café", "round_trip": 2e-3, "memory": 1500}]}\n'
POOL = Pool(qos=99.5, nodes=[Node(name="café", round_trip=0.002, memory=1500)])


@pytest.fixture
def read(tmp_path):
    def read(content, name="pool.yaml", **limits):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load(path, Pool, FileLimits(**limits))

    return read


@pytest.fixture
def refusal(read, tmp_path):
    def refusal(*args, **limits):
        with pytest.raises(InputError) as caught:
            read(*args, **limits)
        assert "\n" not in str(caught.value)
        return str(caught.value).removeprefix(f"{tmp_path}/")

    return refusal


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings_change_nothing(read, encoding, ending):
    assert read(YAML.replace("\n", ending).encode(encoding)) == POOL
    assert read(JSON.replace("\n", ending).encode(encoding), "pool.json") == POOL


def test_a_guessed_code_page_is_announced(read, caplog):
    read(YAML.encode("cp1252"))
    assert "line 3: not UTF-8, so read as Windows-1252" in caplog.text


def test_another_code_page_must_be_named(read, refusal, monkeypatch):
    content = "extra: Москва".encode("cp1251")
    assert "BROKER_FILE_ENCODING" in refusal(content)
    monkeypatch.setenv("BROKER_FILE_ENCODING", "cp1251")
    assert read(content).extra == "Москва"


def test_the_encoding_of_a_comment_does_not_matter(read):
    assert read("# Москва\nqos: 90".encode("cp1251")).qos == 90


@pytest.mark.parametrize(
    "written",
    [
        YAML.replace("round_trip", "Round-Trip").replace("qos", "QOS"),
        YAML.replace("round_trip", "roundTrip"),
        YAML.replace(" ", "\xa0"),
        YAML.replace("99.5%", "99,5"),
        YAML.replace("\n", "\n\t\n"),
        YAML.replace("\n", "\n  \t # note\n") + "\t",
        "x-common: &c {anything: 1}\n" + YAML,
        f"---\n{YAML}---\n",
        f"```yaml\n{YAML}```\n",
        YAML + "    tier: FOG\n    slots:\n",
        JSON,
    ],
)
def test_other_ways_of_writing_change_nothing(read, written):
    assert read(written) == POOL


def test_json_may_have_comments_and_trailing_commas(read):
    assert read('{ // note\n "extra": ["a//b,]", /* c */ 1,],\n}', "pool.json").extra == ["a//b,]", 1]


def test_text_stays_text_and_numbers_are_numbers(read):
    extra = read("extra: [NO, on, 007, 22:00, 2024-01-02, '5', !!str 5, 1e3, 1.0, -2, true, null]").extra
    assert repr(extra) == repr(
        ["NO", "on", "007", "22:00", "2024-01-02", "5", "5", 1000, 1.0, -2, True, None]
    )


def test_the_field_decides_what_an_unquoted_value_is(read):
    pool = read("on: no\nnodes: [{name: 1.10, slots: 1e3}, {name: true}]")
    assert (pool.on, pool.nodes[0].slots) == (False, 1000)
    assert [node.name for node in pool.nodes] == ["1.10", "true"]


def test_a_tab_inside_a_block_of_text_is_kept(read):
    assert read("extra: |\n  a\n  \t\n\t\n  \t# b\n\t\nqos: 1\n").extra == "a\n\t\n\n\t# b\n"


def test_anchors_and_merges_work(read):
    pool = read("nodes:\n- &a {name: a, memory: 5}\n- {<<: *a, name: b}")
    assert pool.nodes[1] == Node(name="b", memory=5)


def test_an_empty_file_gives_the_defaults(read):
    assert read("# nothing\n") == read("", "pool.json") == Pool()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (YAML.replace("memory", "memroy"), "line 5: nodes[0]: unknown key 'memroy'; did you mean 'memory'?"),
        (YAML + "qos: 1\n", "line 6: duplicate key 'qos'"),
        (YAML + "QoS: 1\n", "line 6: duplicate key 'QoS'"),
        (YAML.replace("2ms", "2 parsecs"), "line 4: nodes[0].round_trip: '2 parsecs' is not a duration"),
        (YAML.replace("1.5 GB", "1,500"), "line 5: nodes[0].memory: '1,500' is ambiguous"),
        (YAML + "  - tier: fog\n", "line 6: nodes[1]: 'name' is missing"),
        (YAML + "    Tier: edge\n", "line 6: nodes[0].tier: must be 'fog' or 'cloud', not 'edge'"),
        (YAML + "    slots: 0\n", "line 6: nodes[0].slots: must be greater than 0, not 0"),
        (YAML + "    slots: true\n", "line 6: nodes[0].slots: must be a number"),
        ("nodes: [{name: a, memory: 1,5}]", "line 1: nodes[0]: unknown key '5'; inside braces a comma"),
        ("nodes: [{name:a}]", "put a space after the colon"),
        ("nodes:\n\t- name: a", "indent with spaces"),
        ("qos: 1\nextra: 'open\n", "line 2: not valid YAML"),
        ("extra: !!python/name:os.getcwd", "line 1: the tag '!!python/name:os.getcwd' is not supported"),
        ("extra: &a [*a]", "line 1: *a needs a complete &a"),
        ("qos: 1\n---\nqos: 2", "a second YAML document"),
        ("qos: 1\nextra: \x07", "line 2: remove the control character U+0007"),
        ("- 1", "must be a mapping"),
        (b"PK\x03\x04", "workbook"),
        (codecs.BOM_UTF8 + b"\n\xff", "line 2: not valid utf-8"),
    ],
)
def test_a_yaml_error_names_the_file_the_line_and_the_fix(refusal, content, message):
    assert refusal(content).startswith("pool.yaml")
    assert message in refusal(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"qos": 1,\n\t"qos": 2}', "line 2: duplicate key 'qos'"),
        ('{"extra": "\\ud83d\\ude00",\n\t"qso": 2}', "line 2: unknown key 'qso'; did you mean 'qos'?"),
        ('{"on": true,\n"qos": NaN}', "line 2: qos:"),
        ('{"qos": 1\n"on": true}', "line 2: not valid JSON"),
    ],
)
def test_a_json_error_names_the_line(refusal, content, message):
    assert message in refusal(content, "pool.json")


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "pool.yaml").touch()
    with pytest.raises(InputError, match=r"no such file; did you mean 'pool\.yaml'"):
        load(tmp_path / "pool.yml", Pool)


def test_the_size_limit_is_named_and_can_be_set(refusal, monkeypatch):
    monkeypatch.setenv("BROKER_MAX_FILE_SIZE", "1KB")
    assert "limit of 0.001 MB; BROKER_MAX_FILE_SIZE" in refusal("#" * 1001)


@pytest.mark.parametrize("name", ["pool.yaml", "pool.json"])
def test_nesting_is_allowed_up_to_the_limit(read, refusal, name):
    def nested(levels):
        return '{"extra": ' + "[" * (levels - 1) + "]" * (levels - 1) + "}"

    assert read(nested(100), name).extra
    assert "BROKER_MAX_FILE_DEPTH" in refusal(nested(101), name)
    assert "BROKER_MAX_FILE_DEPTH" in refusal(nested(100_000), name)
    assert "nested deeper" in refusal(nested(3000), name, depth=5000)


def test_aliases_cannot_multiply_a_file_or_deepen_it(refusal):
    def chain(levels, width):
        rows = [f"- &a{n + 1} [{', '.join([f'*a{n}'] * width)}]" for n in range(levels)]
        return "\n".join(["extra:", "- &a0 [x]", *rows])

    assert "BROKER_MAX_FILE_ALIASES" in refusal(chain(30, 9))
    assert "BROKER_MAX_FILE_DEPTH" in refusal(chain(200, 1))


def test_flags_get_the_same_errors_under_their_own_name():
    assert validate(Node, {"Name": "a", "round-trip": "1s"}, "flags").round_trip == 1
    with pytest.raises(InputError, match=r"^flags: memory: 'lots' is not a size"):
        validate(Node, {"name": "a", "memory": "lots"}, "flags")
