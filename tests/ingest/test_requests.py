import pytest

from perfsift.store import Store

TABLE = """\
time,endpoint,count,revision
2026-03-02T09:00:00Z,GET /cart,120,v1
2026-03-02T09:00:00Z,[endpoint=GET /items/{id}],30,v1
2026-03-02T09:01:00Z,GET /cart ,100,v2
2026-03-02T09:01:00Z,POST /login,0,v2
"""


def test_a_table_of_requests_is_stored_once_and_apart_from_the_samples(perfsift, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "requests.csv").write_text(TABLE)
    command = "ingest", "--service", "shop", "--requests", "requests.csv"
    assert "Stored 250 requests of shop" in perfsift(*command).out
    assert "Skipped 250 requests" in perfsift(*command).out
    store = Store(tmp_path / "store")
    assert store.merged("shop", type="requests") == {
        ("[endpoint=GET /cart]",): 220,
        ("[endpoint=GET /items/{id}]",): 30,
    }
    assert store.services() == []


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("time,path,count\n2026-03-02,/,1\n", [], "there is no column 'endpoint'"),
        ("time,endpoint,count\n2026-03-02,/,0\n", [], "it counts no request"),
        ("time,endpoint,count\n2026-03-02,/,-4\n", [], "requests.csv:2"),
        (TABLE, ["--revision", "v1"], "it has the revision 'v2'"),
        (TABLE, ["--rate", "99"], "Leave out --time and --rate"),
    ],
)
def test_a_wrong_table_is_refused(perfsift, tmp_path, monkeypatch, text, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "requests.csv").write_text(text)
    status, _, err = perfsift("ingest", "--service", "shop", "--requests", "requests.csv", *flags)
    assert (status, message in err) == (4, True), err
