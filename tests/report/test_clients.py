import socket

import pytest

from perfsift.notify.sending import DeliveryError
from perfsift.notify.slack import Slack, escape, fields, header, link, paginate, section


@pytest.mark.parametrize("padding", range(2990, 3000))
def test_a_long_text_is_cut_before_an_entity_or_a_link(padding):
    for ending in (escape("<a><b>"), link("https://example.com/", "a")):
        text = section("x" * padding + ending)["text"]["text"]
        assert len(text) <= 3000
        assert (text.count("&"), text.count("<")) == (text.count(";"), text.count(">"))


def test_messages_keep_within_slacks_limits():
    assert len(header("x" * 200)["text"]["text"]) == 150
    assert [len(block["fields"]) for block in fields(["x"] * 25)] == [10, 10, 5]
    groups = [[section("x")] * count for count in (30, 30, 60)]
    assert [len(page) for page in paginate([header("x")], groups)] == [31, 31, 50, 12]


def test_an_unreachable_webhook_is_not_named(caplog):
    caplog.set_level("INFO")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(DeliveryError, match="cannot reach Slack") as failure:
            Slack(webhook=f"http://127.0.0.1:{closed.getsockname()[1]}/secret").post([], "x")
    assert "secret" not in str(failure.value) + caplog.text
