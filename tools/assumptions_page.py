"""Print the manual's page of assumptions: python tools/assumptions_page.py > docs/assumptions.md"""

from plaza2.operations.observation.assumptions import ASSUMPTIONS

HEAD = """\
# What is assumed about CGate and the exchange

This page lists what the exchange's manuals and runs of the real library do not settle. plaza2 relies on the
assumptions in bold, and the last column then says what is at risk. For the others it says what plaza2
does if they are false.

## What a gateway can show you

[`plaza2 doctor --observe`](going-live.md#5-check-our-assumptions) gives each of these as `confirmed`,
`refuted` or `not seen`.
"""


def table(assumptions):
    yield "| Name | Assumption | If it is false |\n|---|---|---|"
    for item in assumptions:
        yield f"| `{item.key}` | {f'**{item.claim}**' if item.relied else item.claim} | {item.otherwise} |"


if __name__ == "__main__":
    print(HEAD)
    print(*table(item for item in ASSUMPTIONS if item.judge), sep="\n")
    print("\n## What cannot be seen from outside\n")
    print(*table(item for item in ASSUMPTIONS if not item.judge), sep="\n")
