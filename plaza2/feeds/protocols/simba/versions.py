"""Which layout a message has, also in a version of which there is no schema."""

import logging
import struct

from plaza2.feeds.protocols.simba.schema import Block, Layouts, SimbaField

Layout = tuple[str, Block]

# Version 3 gave the order messages the ids and layouts that they have had since.
_FIRST_MODERN_VERSION = 3
_MAX_WARNINGS = 10


class Versions:
    """The layouts of messages, by version and template id.

    The exchange gives a message a new id when it changes its layout. So an id that has had only one layout is
    taken to have it in any version, provided that the block's length is the same.
    """

    def __init__(self, layouts: Layouts) -> None:
        self._layouts = layouts
        self._with_schema = {version for version, _ in layouts}
        self._warned: set[int] = set()
        self._unchanged = {template: layout for (_, template), layout in layouts.items()}
        for (_, template), layout in layouts.items():
            if self._unchanged.get(template) != layout:
                self._unchanged.pop(template, None)
        self._early = _early_layouts(layouts)

    def has_schema(self, version: int) -> bool:
        return version in self._with_schema

    def newest_first(self) -> list[Layout]:
        with_schema = (self._layouts[key] for key in sorted(self._layouts, reverse=True))
        return [*with_schema, *self._early.values()]

    def layout(self, version: int, template: int, length: int) -> Layout | None:
        if version in self._with_schema:
            return self._layouts.get((version, template))
        if version not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(version)
            logging.getLogger("plaza2.feeds").warning(
                "There is no schema of SIMBA version %d here. Messages whose id and length are those of a "
                "known layout are decoded, and the rest are counted. --schema loads the exchange's schema.",
                version,
            )
        early = self._early.get(template) if version < _FIRST_MODERN_VERSION else None
        layout = early or self._unchanged.get(template)
        return layout if layout and layout[1].size == length else None


def _early_layouts(layouts: Layouts) -> dict[int, Layout]:
    """The order messages had no MDFlags2, and BestPrices had a byte of flags in place of the two sizes."""
    changes: dict[str, SimbaField | None] = {"MDFlags2": None, "MktOfferSize": None}
    changes["MktBidSize"] = SimbaField("BPFlags", "B", 0)

    def early(block: Block) -> Block:
        fields, offset = [], 0
        for field in block.fields:
            if (kept := changes.get(field.name, field)) is not None:
                fields.append(kept._replace(offset=offset))
                offset += struct.calcsize("<" + kept.code)
        return Block(fields, [(name, header, early(entry)) for name, header, entry in block.groups], [])

    modern = {3: layouts[4, 14], 5: layouts[4, 15], 6: layouts[4, 16], 7: layouts[4, 17]}
    return {template: (name, early(block)) for template, (name, block) in modern.items()}
