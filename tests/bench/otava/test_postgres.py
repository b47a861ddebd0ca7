import json
from contextlib import closing
from pathlib import Path

import pg8000.native
import pytest

from perfsift.bench.otava.postgres import filled_in
from perfsift.core.errors import ConfigError
from tests.postgres import running_postgres

AWKWARD = "x\\' OR 'a' = 'a' -- 100%s"
SETTINGS = """
postgres: {hostname: 127.0.0.1, port: PORT, username: bench, password: pass word, database: postgres}
tests:
  db:
    type: postgres
    query: SELECT * FROM results WHERE branch = %{BRANCH} ORDER BY id
    time_column: at
    attributes: [id, commit]
    metrics: {rps: {}}
    update_statement: >
      UPDATE results SET {metric}_forward = %s, backward = %s, p = %s WHERE commit = '{commit}' AND id = {id}
"""


@pytest.fixture(scope="module")
def port(tool, tmp_path_factory):
    with running_postgres(tool, tmp_path_factory.mktemp("postgres"), "bench") as port:
        yield port


@pytest.fixture
def sql(port, steps):
    Path("otava.yaml").write_text(SETTINGS.replace("PORT", str(port)))
    with closing(pg8000.native.Connection("bench", "127.0.0.1", "postgres", port, "pass word")) as connection:
        connection.run("""
            DROP TABLE IF EXISTS results;
            CREATE TABLE results (
                id int, at timestamptz, commit text, branch text, rps numeric,
                rps_forward float, backward float, p float
            )""")
        for n, value in enumerate(steps(20, 0.8)):
            insert = "INSERT INTO results VALUES (:n, current_date - 41 + :n::int, :commit, 'main', :value)"
            connection.run(insert, n=n, commit=f"c{n}", value=value)
        yield connection.run


def test_reads_and_updates_as_the_real_otava_does(otava, real_otava, sql, port, monkeypatch):
    service = {
        "HOSTNAME": "127.0.0.1",
        "PORT": port,
        "USERNAME": "bench",
        "PASSWORD": "pass word",
        "DATABASE": "postgres",
    }
    for key, value in service.items():
        monkeypatch.setenv(f"POSTGRES_{key}", str(value))
    command, marked = "analyze db --branch main --output json --update-postgres", "SELECT * FROM results WHERE p >= 0"
    [expected], [theirs] = real_otava([command]), sql(marked)
    sql("UPDATE results SET p = NULL, rps_forward = NULL, backward = NULL")
    assert otava(command)[:2] == (0, expected)
    [ours] = sql(marked)
    assert (ours[0], ours[-3:]) == (20, pytest.approx(theirs[-3:], rel=1e-9, abs=0))


def test_text_from_the_data_stays_text(otava, perfsift, sql):
    sql("UPDATE results SET commit = :text, branch = :text", text=AWKWARD)
    sql("UPDATE results SET rps = NULL WHERE id = 3")
    sql("ALTER TABLE results ALTER at TYPE timestamp")
    outcome = perfsift("otava", "analyze", "db", "--branch", AWKWARD, "--update-postgres", "--output", "json")
    assert json.loads(outcome.out)["db"][0]["attributes"] == {"id": 20, "commit": AWKWARD}
    assert sql("SELECT id FROM results WHERE p >= 0") == [[20]]
    for statement in ("SELECT {a}", "SELECT '{a}'", "SELECT E'{a}'", "SELECT /* ' */ '' || {a}"):
        assert sql(filled_in(statement, "", {"a": AWKWARD})) == [[AWKWARD]]
    with pytest.raises(ConfigError, match="comment"):
        filled_in("SELECT 1 -- {a}", "", {"a": "\n"})


def test_failures_give_the_servers_reason(otava, sql):
    refused = otava("analyze db --branch main --postgres-password hunter2")
    assert (refused.status, "password authentication failed" in refused.err, "hunter2" in refused.err) == (
        1,
        True,
        False,
    )
    assert "Give --branch" in otava("analyze db").err
    sql("DROP TABLE results")
    assert 'relation "results" does not exist' in otava("analyze db --branch main").err
