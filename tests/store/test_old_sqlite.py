"""All SQL must work on SQLite 3.34. This reads the source, so it also covers statements that no test runs.

`make smoke` runs the store's tests on the library itself.
"""

import ast
import re
import sqlite3
from pathlib import Path

import pytest

from broker.common.errors import InputError
from broker.store.database import Database

ROOT = Path(__file__).parents[2]
MATHS = (
    "a?(cos|sin|tan)h?|atan2|ceil|ceiling|degrees|exp|floor|ln|log|log2|log10|mod|pi|pow|power|radians|sign"
    "|sqrt|trunc"
)
FUNCTIONS = (
    "concat|concat_ws|format|if|json_error_position|json_pretty|jsonb\\w*|median|octet_length|percentile\\w*"
    "|string_agg|timediff|unhex|unistr|unixepoch"
)
# What later releases brought, each with an example.
TOO_NEW = {
    r"\bRETURNING\b": "DELETE FROM t RETURNING a",
    r"\bON\s+CONFLICT\s+DO\s+UPDATE": "INSERT INTO t VALUES (1) ON CONFLICT DO UPDATE SET a = 1",
    r"\bON\s+CONFLICT\b[^;]*\bON\s+CONFLICT\b": "ON CONFLICT (a) DO NOTHING ON CONFLICT (b) DO NOTHING",
    r"\bALTER\s+TABLE\s+\S+\s+(DROP|ALTER)\b": "ALTER TABLE t DROP COLUMN a",
    r"\bMATERIALIZED\b": "WITH u AS MATERIALIZED (SELECT 1) SELECT * FROM u",
    r"[),]\s*STRICT\b": "CREATE TABLE t (a INT) STRICT",
    r"->": "SELECT a ->> '$.b' FROM t",
    r"\b(RIGHT|FULL)\s+(OUTER\s+)?JOIN\b": "SELECT * FROM t FULL JOIN u",
    r"\bDISTINCT\s+FROM\b": "SELECT a IS NOT DISTINCT FROM b FROM t",
    r"(?i:\b(group_concat|json_group_\w+))\([^()]*\bORDER\s+BY": "SELECT group_concat(a ORDER BY b) FROM t",
    r"\b\d+_\d": "SELECT 1_000",
    r"\btable_list\b": "PRAGMA table_list",
    rf"\b(?i:{MATHS})\(": "SELECT floor(a) FROM t",
    rf"\b(?i:{FUNCTIONS})\(": "SELECT unixepoch()",
    # Python 3.12.0 to 3.12.3 take these for named placeholders, and warn.
    r"\?\d": "SELECT ?1",
}
SQL_WORD = re.compile(
    r"\b(SELECT|INSERT|REPLACE|UPDATE|DELETE|CREATE|ALTER|PRAGMA|FROM|WHERE|VALUES|JOIN|CONFLICT|RETURNING)\b"
)


def too_new(sql):
    return [found[0] for pattern in TOO_NEW if (found := re.search(pattern, sql))]


def statements(path):
    """Whole or in part. In the store, a text in which a placeholder stands is SQL too."""
    if path.suffix == ".sql":
        yield re.sub(r"--.*", "", path.read_text())
        return
    for node in ast.walk(ast.parse(path.read_text())):
        parts = node.values if isinstance(node, ast.JoinedStr) else [node]
        text = "x".join(p.value for p in parts if isinstance(p, ast.Constant) and isinstance(p.value, str))
        if SQL_WORD.search(text) or (path.parent.name == "store" and re.search(r"[=<>(] ?[?:]\w*", text)):
            yield text


@pytest.mark.parametrize("example", TOO_NEW.values())
def test_newer_sql_is_noticed(example, tmp_path):
    (tmp_path / "new.py").write_text(f'query = f"{example} {{rest}}"')
    assert any(map(too_new, statements(tmp_path / "new.py")))


def test_no_statement_needs_a_newer_sqlite():
    folders = (ROOT / name for name in ("broker", "volunteer", "harness", "benchmarks", "tests"))
    files = [path for folder in folders for kind in ("*.py", "*.sql") for path in folder.rglob(kind)]
    found = [(path.name, sql) for path in files if path != Path(__file__) for sql in statements(path)]
    assert len(found) > 100
    assert [(name, too_new(sql)) for name, sql in found if too_new(sql)] == []


def test_an_older_library_is_refused_before_a_store_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 31, 1))
    with pytest.raises(InputError, match=r"needs SQLite 3\.34 or later"):
        Database(tmp_path / "store.sqlite")
    assert list(tmp_path.iterdir()) == []
