"""What an edit does to the work of its function, as far as its words tell."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from perfsift.core.frames import call_name
from perfsift.core.model import Edit

_TOKEN = re.compile(r"""[rb]?"(?:[^"\\]|\\.)*+"|[rb]?'(?:[^'\\]|\\.)*+'|\w+|[^\s\w]""")
_DATA = re.compile(r"""[rb]?["'].*|\d\w*|[,:]|True|False|None|true|false|null|nil""")
_HEADING = re.compile(r"(?:async )?def |func |fn |function ")
_SPELLING = {"self", "cls", "this", "def", "return", "None"}
_GUARDS = ("if", "elif", "else", "break", "continue")
_COMMITS_KEPT = 2048
_LONGEST_LINE = 20_000  # characters: minified code and data are longer

# What ORMs and SQL call loading related rows at once, without which each is fetched by a query of its own.
_EAGER_LOADING = re.compile(
    r"""(?:selectin|joined|subquery|immediate)load|contains_eager|(?:select|prefetch)_related|Prefetch|in_bulk|bulk_\w+
      | executemany|Preload|eager_load|withGraphFetched|EntityGraph|BatchSize|EAGER|ThenInclude
      | ["'](?:joined|selectin|subquery)["']|["'].*(?i:join\ fetch).*""",
    re.VERBOSE,
)
_QUERYING = {
    *("execute", "query", "scalar", "scalars", "objects", "filter_by", "fetchone", "fetchall", "refresh", "commit"),
    *("Query", "QueryRow", "QueryContext", "executeQuery", "findOne", "findAll", "findMany", "findById", "save"),
}
_CACHING = re.compile(r"(?i)\w*(?:cache|memoi[sz]e)\w*|_?memo")
DATABASE_FRAMES = re.compile(
    r"""(?i)sqlalchemy|django/db/|peewee|tortoise|sqlite|psycopg|asyncpg|mysql|pymongo|libpq|hibernate|jdbc|gorm\.io
      | database/sql|jackc/pgx|sequelize|typeorm|prisma|mongoose|knex|active_?record|diesel::|sqlx|EntityFramework""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Effect:
    """One edit, seen beside the others of its commit."""

    edit: Edit  # for a function that was moved or renamed, what changed apart from that
    added: Counter[str]  # tokens
    removed: Counter[str]
    new_words: Counter[str]  # the names and keywords of new work, and not of code that the commit took from elsewhere
    drops_guard: bool  # a condition or an early exit is gone, so that other code may run more often

    @property
    def is_idle(self) -> bool:
        """Whether it only adds literals, such as a dictionary's entry, or only changes the errors that are raised."""
        if not self.added and not self.removed:
            lines = [*self.edit.added, *self.edit.removed]
            return _lines_that_work(lines) != lines
        return not self.removed and all(map(_DATA.fullmatch, self.added))

    @property
    def only_removes(self) -> bool:
        return bool(self.removed) and not self.added and not self.drops_guard

    @property
    def only_imports(self) -> bool:
        return all(line.startswith(("import ", "from ", "use ", "#include")) for line in self.edit.added)

    @cached_property
    def lost_eager_loading(self) -> str:
        return next(filter(_EAGER_LOADING.fullmatch, self.removed), "")[:40]

    @cached_property
    def lost_cache(self) -> str:
        """A word for a cache that is gone, unless another has come in its place."""
        added, removed = ([*filter(_CACHING.fullmatch, words)] for words in (self.added, self.removed))
        return removed[0] if removed and not added else ""

    @property
    def new_query(self) -> str:
        return min(_QUERYING & self.new_words.keys(), default="")


@lru_cache(_COMMITS_KEPT)
def effects_of(edits: tuple[Edit, ...]) -> dict[Edit, Effect]:
    """Returns the effect of each edit of one commit."""
    net = _net_of_moves(edits)
    differences = {edit: _difference(net.get(edit, edit)) for edit in edits}
    # A word that one function loses and another gains is moved code, as when a method is extracted.
    balance: Counter[str] = Counter()
    for edit, (added, removed) in differences.items():
        if not (edit in net and edit.kind == "removed"):  # a move is listed twice
            balance.update(added)
            balance.subtract(removed)
    new = {edit: _words(added & balance) for edit, (added, _) in differences.items()}
    # A call to a function that the commit adds is new work only if most of that function's own words are.
    hollow = Counter(
        {
            call_name(edit.name): balance[call_name(edit.name)]
            for edit in edits
            if edit.kind == "added" and 2 * new[edit].total() <= _words(_tokens(edit.added)).total()
        }
    )
    return {
        edit: Effect(
            net.get(edit, edit),
            added,
            removed,
            new[edit] - hollow,
            any(removed[word] and balance[word] < 0 for word in _GUARDS),
        )
        for edit, (added, removed) in differences.items()
    }


def is_condition(line: str) -> bool:
    return not {"if", "elif"}.isdisjoint(_tokens([line]))


def _words(tokens: Counter[str]) -> Counter[str]:
    return Counter({word: count for word, count in tokens.items() if word.isidentifier() and word not in _SPELLING})


def _difference(edit: Edit) -> tuple[Counter[str], Counter[str]]:
    added, removed = _tokens(edit.added), _tokens(edit.removed)
    return added - removed, removed - added


def _tokens(lines: Sequence[str]) -> Counter[str]:
    return Counter(_TOKEN.findall("\n".join(line[:_LONGEST_LINE] for line in _lines_that_work(lines))))


def _lines_that_work(lines: Sequence[str]) -> list[str]:
    return [line for line in lines if not line.startswith(("raise ", "throw ", "panic("))]


def _net_of_moves(edits: Sequence[Edit]) -> dict[Edit, Edit]:
    """Returns, for each function that one commit moved or renamed, what changed in it apart from that.

    Both its removal and its addition are keys. They are paired by equal bodies, or else by an equal last name.
    """
    removed = defaultdict(list)
    for edit in edits:
        if edit.kind == "removed" and edit.name != "<module>":
            removed[_body(edit.removed)].append(edit)
            removed[(call_name(edit.name),)].append(edit)
    net = {}
    for edit in edits:
        if edit.kind == "added" and (olds := removed.get(_body(edit.added)) or removed.get((call_name(edit.name),))):
            new = Counter(_body(edit.added))
            old = min(olds, key=lambda old: (new - Counter(_body(old.removed))).total())
            was = Counter(_body(old.removed))
            lines = {"added": tuple((new - was).elements()), "removed": tuple((was - new).elements())}
            net[edit] = replace(edit, kind="changed", added=lines["added"], removed=lines["removed"])
            net[old] = replace(net[edit], name=old.name, file=old.file)
    return net


def _body(lines: Sequence[str]) -> tuple[str, ...]:
    return tuple(line for line in lines if not _HEADING.match(line))
