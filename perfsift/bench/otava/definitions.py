"""The tests that a file of Hunter's or Otava's settings defines. Unknown keys are passed over, as they are there."""

from typing import Any, Literal

from pydantic import BaseModel, Field, field_validator

BRANCH = "%{BRANCH}"


class Metric(BaseModel, frozen=True):
    direction: int = 1  # higher is better
    column: str | None = None
    suffix: str | None = None
    annotate: tuple[str, ...] = ()


class CsvOptions(BaseModel, frozen=True):
    delimiter: str | None = Field(default=None, min_length=1, max_length=1)
    quote_char: str = Field(default='"', min_length=1, max_length=1)


class Definition(BaseModel, frozen=True):
    name: str
    type: Literal["csv", "json", "histostat", "graphite", "postgres", "bigquery"]
    metrics: dict[str, Metric] = {}
    attributes: tuple[str, ...] = ()
    time_column: str = "time"
    base_branch: str | None = None
    file: str = ""
    csv_options: CsvOptions = CsvOptions()
    query: str = ""
    update_statement: str = ""
    prefix: str = ""
    branch_prefix: str = ""
    tags: tuple[str, ...] = ()
    annotate: tuple[str, ...] = ()

    @field_validator("metrics", mode="before")
    @classmethod
    def _named(cls, metrics: Any) -> Any:
        if isinstance(metrics, list) and all(isinstance(name, str) for name in metrics):
            metrics = dict.fromkeys(metrics)
        return {name: metric or {} for name, metric in metrics.items()} if isinstance(metrics, dict) else metrics

    def missing_keys(self) -> list[str]:
        needed = {"csv": ["file", "metrics"], "graphite": ["prefix", "metrics"], "postgres": ["query", "metrics"]}
        missing = [key for key in needed.get(self.type, ["file"]) if not getattr(self, key)]
        if self.type == "graphite":
            missing += [f"metrics.{name}.suffix" for name, metric in self.metrics.items() if not metric.suffix]
        return missing
