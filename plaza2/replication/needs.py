"""The fields that a consumer of a stream cannot do without, checked against the server's scheme at OPEN."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from plaza2.errors import SchemeMismatch
from plaza2.scheme import catalogue
from plaza2.scheme.model import Scheme


@dataclass(frozen=True)
class Needs:
    """The tables and fields that a consumer of a stream cannot do without.

    `fields` has the names, with spaces between them, by table. A consumer reads others with `Row.get`.

    A table in `optional_tables` may be absent, but if it is there it must have its fields.
    """

    fields: Mapping[str, str]
    optional_tables: Collection[str] = field(default=())

    def unmet(self, stream: str, scheme: Scheme) -> Iterator[str]:
        known = catalogue.stream_scheme(stream).by_name if catalogue.is_known(stream) else {}
        for name, wanted in self.fields.items():
            if (table := scheme.by_name.get(name)) is None:
                if name not in self.optional_tables:
                    yield f"it has no table {name}"
                continue
            if missing := [key for key in wanted.split() if key not in table.by_name]:
                yield f"its table {name} has no field {', '.join(missing)}"
            usual = known[name].by_name if name in known else {}
            for key in filter(usual.__contains__, wanted.split()):
                if (found := table.by_name.get(key)) and found.type.kind != usual[key].type.kind:
                    yield f"the field {key} of its table {name} is {found.type}, not {usual[key].type}"

    def check(self, stream: str, scheme: Scheme) -> SchemeMismatch | None:
        if not (problems := list(self.unmet(stream, scheme))):
            return None
        return SchemeMismatch(
            f"{stream} lacks what plaza2 needs for this: {'; '.join(problems)}. Check that the gateway runs "
            "SPECTRA 9.0 or later; `plaza2 doctor` compares the schemes. `plaza2 sync` mirrors any scheme."
        )
