# The public names. Each is loaded when it is first used.

from .backoffice.export import export_history as export_history, trim_history as trim_history
from .backoffice.export.results import ExportResult as ExportResult, TrimResult as TrimResult
from .backoffice.reconciliation.reconciling import (
    accept_differences as accept_differences,
    reconcile as reconcile,
)
from .backoffice.reconciliation.result import Discrepancy as Discrepancy, Reconciliation as Reconciliation
from .backoffice.reports import Report as Report, report as report
from .backoffice.trade_files.loading import LoadedFile as LoadedFile, load_trades as load_trades
from .backoffice.waiting import wait_in_mirror as wait_in_mirror
from .cgate.gateway import Gateway as Gateway
from .cgate.session import Session as Session
from .errors import (
    InputError as InputError,
    Plaza2Error as Plaza2Error,
    SchemeMismatch as SchemeMismatch,
    WaitTimeout as WaitTimeout,
)
from .market.account import Account as Account
from .market.book import Book as Book, Level as Level
from .market.books import AggregatedBooks as AggregatedBooks, OrderLogBooks as OrderLogBooks
from .market.fills import Fill as Fill
from .market.funds import ClientFunds as ClientFunds, Funds as Funds
from .market.instruments import Instrument as Instrument, Instruments as Instruments
from .market.orders import Order as Order, OrderEvent as OrderEvent, OrderState as OrderState
from .market.positions import (
    Difference as Difference,
    Position as Position,
    Positions as Positions,
)
from .market.recovery import EngineAccounts as EngineAccounts
from .market.sync_events import SyncEvent as SyncEvent, wait_for_event as wait_for_event
from .problems import Problem as Problem, ProblemKind as ProblemKind
from .replication.changes import Cleared as Cleared, Row as Row
from .replication.live import Live as Live
from .replication.tables import LiveTables as LiveTables
from .replication.transactions import (
    Transaction as Transaction,
    Transactions as Transactions,
    transactions as transactions,
)
from .scheme.enums import GroupState as GroupState, OrderType as OrderType, Side as Side, SysEvent as SysEvent
from .storage.errors import SchemeConflict as SchemeConflict, StorageError as StorageError
from .storage.sync import StreamProgress as StreamProgress, Sync as Sync
from .trading.command import Command as Command
from .trading.inquiry import OrderReport as OrderReport, Unproven as Unproven, check_order as check_order
from .trading.journal import JournalEntry as JournalEntry, unsettled as unsettled
from .trading.limits import LimitBreached as LimitBreached, Limits as Limits
from .trading.orders import InstrumentKind as InstrumentKind, Move as Move, MoveRegime as MoveRegime
from .trading.outcomes import (
    CommandError as CommandError,
    Flooded as Flooded,
    NotSent as NotSent,
    OutcomeUnknown as OutcomeUnknown,
    Pending as Pending,
    Rejected as Rejected,
    Reply as Reply,
)
from .trading.placed_order import PlacedOrder as PlacedOrder, Placing as Placing
from .trading.settling import ExpectedOrder as ExpectedOrder
from .trading.trader import Trader as Trader
