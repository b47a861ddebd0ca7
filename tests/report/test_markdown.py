import json
import string
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from perfsift.queries.links import url_of_remote
from perfsift.report.contents import Report
from perfsift.report.markdown import report_markdown
from perfsift.report.markup import code, fenced, plain, table
from perfsift.report.patches import split_patch

GITHUB = MarkdownIt("commonmark").enable(["table", "strikethrough"])
QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=100)
PATCH = """diff --git a/shop/cart.py b/shop/cart.py
--- a/shop/cart.py
+++ b/shop/cart.py
@@ -1,2 +1,2 @@
-import os
+import sys
@@ -20,5 +20,5 @@ class Cart:
     def total(self):
-        a
+        b

     def size(self):
+        return 1
diff --git a/shop/other.py b/shop/other.py
--- a/shop/other.py
+++ b/shop/other.py
@@ -5,1 +5,2 @@ def total():
+    x = 1
@@ -9,1 +10,2 @@ def view():
+    cart.total()"""


@QUICK
@given(st.text(string.punctuation + "ab1 ", max_size=12).map(str.strip).filter(bool))
def test_any_text_stays_text_in_a_table_a_paragraph_and_a_fence(text):
    for markdown in (table(["x"], [[plain(text)]]), table(["x"], [[code(text)]]), plain(text)):
        parts = [token for token in GITHUB.parse(markdown) if token.type == "inline"][-1].children
        parts = [part for part in parts if part.content not in ("<code>", "</code>")]
        assert {part.type for part in parts} <= {"text", "code_inline"}
        assert "".join(part.content for part in parts).replace("\N{ZERO WIDTH SPACE}", "") == text
    assert [token.content for token in GITHUB.parse(fenced([text, "```"], "diff"))] == [f"{text}\n```\n"]


@pytest.mark.parametrize("live", ["@team", "#12", "GH-12", "https://x.example", "www.x.example", ":tada:"])
def test_text_mentions_nobody_and_links_nothing(live):
    assert live not in GITHUB.render(plain(f"see {live}"))


def test_a_report_has_the_cause_its_link_and_the_lines(perfsift, shop):
    page = GITHUB.render(perfsift("report", "--format", "markdown").out)
    assert "<h3>1 open regression</h3>" in page
    assert f'<a href="https://git.example/shop/commit/{shop.guilty}">' in page
    assert "+        seen = ['&lt;b&gt;']" in page
    assert ("<img" in page, "@all" in page, "\N{RIGHT-TO-LEFT OVERRIDE}" in page) == (False, False, False)


def test_a_long_report_fits_a_comment_and_says_what_it_left_out(shop):
    markdown = report_markdown(Report([replace(shop.regression, subroutine="計算" * 500)] * 300, []))
    assert 40_000 < len(markdown.encode()) < 65_536
    assert ("more, which `--format json` has" in markdown, markdown.endswith("sections did not fit.\n")) == (True, True)


def test_a_report_that_could_not_judge_is_no_clean_bill():
    markdown = report_markdown(Report([], [], unscanned=["shop/steps"]))
    assert markdown.startswith(
        "### Some scans could not check for slowdowns\n\n> [!WARNING]\n> - shop/steps has not run yet"
    )


def test_a_patch_shows_first_the_hunks_in_the_subroutine_and_its_calls():
    near, far = split_patch(PATCH.replace("\n\n", "\n \n"), "Cart.total (shop/cart.py)")
    assert [(hunk.file, hunk.heading) for hunk in near] == [
        ("shop/cart.py", "class Cart:"),
        ("shop/other.py", "def view():"),
    ]
    assert len(far) == 2
    lines = [(line.kind, line.old, line.new, line.is_inside) for line in near[0].lines]
    assert lines[1:3] + lines[-1:] == [
        ("removed", 21, None, True),
        ("added", None, 21, True),
        ("added", None, 24, False),
    ]


@QUICK
@given(st.lists(st.sampled_from(PATCH.split("\n")) | st.text(max_size=8)), st.text(max_size=8))
def test_any_patch_can_be_split_and_loses_no_hunk(lines, subroutine):
    near, far = split_patch("\n".join(lines), subroutine)
    assert len(near + far) == sum(line.startswith("@@ -") and line in PATCH for line in lines), json.dumps(lines)


@pytest.mark.parametrize(
    ("remote", "url"),
    [
        ("git@git.example:team/shop.git\n", "https://git.example/team/shop/commit/{commit}"),
        ("ssh://git@git.example:2222/team/shop", "https://git.example/team/shop/commit/{commit}"),
        ("http://me:p@ss@git.example:8080/shop.git/", "http://git.example:8080/shop/commit/{commit}"),
        ("git@bitbucket.org:team/shop.git", "https://bitbucket.org/team/shop/commits/{commit}"),
        ("/srv/git/shop.git", ""),
        ("javascript:alert(1)", ""),
        ("", ""),
    ],
)
def test_commits_are_linked_by_the_remote(remote, url):
    assert url_of_remote(remote) == url
