"""What plaza2 assumes about CGate and the exchange. The manual's page of assumptions is made from this."""

from dataclasses import dataclass

from plaza2.operations.observation import verdicts
from plaza2.operations.observation.verdicts import Judge, counted


@dataclass(frozen=True)
class Assumption:
    """A `claim` that no manual settles. With a `judge` it can be seen from outside.

    `otherwise` is what is at risk if the claim is false and `relied` on, or else what plaza2 then does.
    """

    key: str
    claim: str
    otherwise: str
    judge: Judge | None = None
    relied: bool = False


ASSUMPTIONS = (
    Assumption(
        "resume_whole",
        "A resumed listener gets every row after its revision",
        "Rows would be lost at each reopening",
        counted("resumes", ["resumes with a hole"]),
        relied=True,
    ),
    Assumption(
        "snapshot_order",
        "A table's snapshot comes in order of revision",
        "Rows would be lost if a load is cut and resumed. `plaza2 verify` shows them",
        counted("snapshot steps", ["snapshot steps back"]),
        relied=True,
    ),
    Assumption(
        "nulls",
        "A row's `nulls` has a byte for each field, by its position",
        "The wrong fields would be stored as NULL",
        counted("rows with nulls", ["odd nulls"]),
        relied=True,
    ),
    Assumption(
        "zone",
        "Fields of type `t` are in Moscow time",
        "Times in Python would be wrong, and logs would look late or be proven too far. Check the clock",
        verdicts.zone,
        relied=True,
    ),
    Assumption(
        "plain_name",
        "A plain name and the same name with `_MATCH1` are one stream",
        "When the plain name goes, the sync would take the other for a new life of it",
        counted("aliases", ["aliases apart"]),
        relied=True,
    ),
    Assumption(
        "day_start",
        "The one `trades_rev` of FORTS_POS_REPL serves all the tables of a log",
        "`--today` and a late join would miss deals or orders",
        verdicts.day_start,
        relied=True,
    ),
    Assumption(
        "rising_numbers",
        "Session numbers and event ids only grow",
        "An earlier session or event would be taken for the latest",
        verdicts.rising_numbers,
        relied=True,
    ),
    Assumption(
        "resume_at",
        "A listener resumes at `rev.TABLE` and not after it",
        "It is right either way",
        counted("resumes at the revision", ["resumes after the revision"]),
    ),
    Assumption(
        "shared_revisions",
        "The tables of a log share one count of revisions",
        "It judges each table's gaps alone",
        verdicts.shared_revisions,
    ),
    Assumption(
        "heartbeats",
        "A log's heartbeats come at least every 10 s by day",
        "It reopens a silent log to prove it",
        verdicts.heartbeats_by_day,
    ),
    Assumption(
        "night",
        "Heartbeats go on at night",
        "It reopens a silent log to prove it",
        verdicts.heartbeats_at_night,
    ),
    Assumption(
        "delay", "Live rows usually come within a second", "Proofs lag by as much", verdicts.prompt_rows
    ),
    Assumption(
        "lifenum",
        "LIFENUM has no flags, and never repeats the present number",
        "It loads the stream again from zero",
        counted("LIFENUM", ["odd LIFENUM"], ["LIFENUM after OPEN"]),
    ),
    Assumption(
        "online",
        "ONLINE comes once for each opening or new life, outside any transaction",
        "It accepts that too, and reopens the stream if none follows a new life",
        counted("ONLINE", ["odd ONLINE"]),
    ),
    Assumption(
        "cleardeleted",
        "CLEARDELETED comes outside transactions, with no flags",
        "It accepts that too, and ignores the flags",
        counted("CLEARDELETED", ["CLEARDELETED in transactions", "CLEARDELETED with flags"]),
    ),
    Assumption(
        "transactions",
        "Every row comes in a transaction that is committed",
        "A rollback drops its rows, and rows outside count as committed",
        counted("commits", ["rows outside transactions", "rollbacks"]),
    ),
    Assumption(
        "blank_deleted",
        "A deleted row holds only its service fields",
        "It never reads the others",
        counted("deleted rows", ["deleted rows with values"]),
    ),
    Assumption(
        "clean_text",
        "Only zeros follow the end of a text",
        "It ignores those bytes",
        counted("texts", ["littered texts"]),
    ),
    Assumption(
        "moves",
        "The two log rows of a move are neighbours, and both have MoveOperation",
        "It pairs them by instrument, client, side and time",
        counted("moves", ["moves apart"]),
    ),
    Assumption(
        "margins",
        "FORTS_VM_REPL holds only the present session",
        "`Funds` adds up only the latest session",
        verdicts.one_session_of_margins,
    ),
    Assumption(
        "presumed_fields",
        "The fields that 9.9 added have the presumed types and places",
        "It goes by the server's scheme",
        verdicts.presumed_fields,
    ),
    Assumption(
        "arrival",
        "A command arrives within 60 s of its post, or never. The exchange advises that timeout",
        "An order that was called absent could still be placed",
        relied=True,
    ),
    Assumption(
        "one_engine",
        "While neither FORTS_REFDATA_REPL nor FORTS_TRADE_REPL_MATCH2 opens, there is one matching engine",
        "An order on another engine could be called absent",
        relied=True,
    ),
    Assumption(
        "reopening",
        "The exchange does not mind a silent log being resumed every 45 s",
        "The login could be limited. A larger `--max-age` makes it rarer",
        relied=True,
    ),
    Assumption(
        "pings",
        "The library's `repl_ping` is left at its 10 s",
        "A quiet stream would be called complete too far",
        relied=True,
    ),
    Assumption(
        "settlement",
        "A clearing forms its balances after 23:00, or within two hours of its other results",
        "A clearing's balances would be filed as a settlement's",
        relied=True,
    ),
    Assumption(
        "names",
        "A router refuses a second client under a name that is in use",
        "Two commands that run at once may push each other out",
    ),
    Assumption("new_message", "A message that CGate has just made is blank", "It writes every byte"),
    Assumption(
        "failed_post",
        "A failed `cg_pub_post` has sent nothing",
        "It calls the outcome unknown, or repeats a cancel",
    ),
    Assumption(
        "event_session", "An event's `sess_id` is the current session's", "It accepts the coming one's too"
    ),
    Assumption(
        "multi_day",
        "Cancel-on-disconnect spares orders with an expiry date at a clearing",
        "It follows what the log says of them",
    ),
    Assumption(
        "rejections",
        "A row of FORTS_REJECTEDORDERS_REPL gives the order's last or first number, soon after a clearing",
        "The order ends as expired, with no reason",
    ),
    Assumption(
        "urgency",
        "A message of the exchange is urgent if its `urgency` is not 0",
        "It logs and shows the other messages too",
    ),
    Assumption(
        "report_files",
        "The files f04 and o04 have the fields and the form that we expect",
        "It binds fields by name, and refuses what it cannot read in one way",
    ),
    Assumption(
        "p2ordbook",
        "A `p2ordbook://` listener calls back as `p2repl://` does",
        "It does not use one. If you do, add `snapshot.bind=info.trades_rev`",
    ),
)
