"""The result of a check."""

from __future__ import annotations

from dataclasses import dataclass

from xdims.errors import SchemaError


@dataclass(frozen=True)
class Problem:
    """One way in which data departs from a schema: ``where`` it is, and a ``message``."""

    where: str
    message: str

    def __str__(self) -> str:
        return f"{self.where}: {self.message}"


@dataclass(frozen=True)
class Report:
    """The ``problems`` that a check found, and the checks that it ``skipped``.

    It is true, as is `ok`, if there are no problems.
    """

    problems: tuple[Problem, ...] = ()
    skipped: tuple[Problem, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether the data passed."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        count = len(self.problems)
        lines = ["ok" if self.ok else f"{count} problem{'s' * (count > 1)}"]
        lines += [f"  - {problem}" for problem in self.problems]
        lines += [f"  not checked: {problem}" for problem in self.skipped]
        return "\n".join(lines)


def raise_if_any(problems: list[Problem] | tuple[Problem, ...], schema_name: str | None) -> None:
    if problems:
        title = f"the schema {schema_name!r}" if schema_name else "the schema"
        raise SchemaError(f"the data does not fit {title}: {Report(tuple(problems))}", problems)
