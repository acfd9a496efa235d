"""Stories of nights and new lives, told to a mirror. As a program it runs under the first release too."""

import json
import sys
from datetime import datetime
from itertools import count

from plaza2.cgate.abi import MAX_REVISION
from plaza2.replication.changes import Cleared
from tests.storage.feed import ONLINE, feeding

DEALS = {"user_deal": {"id_deal": "i8", "sess_id": "i4", "moment": "t"}}


def tell(db_url, story):
    """Each step is `life N`, `night`, `reload`, `online`, or `DAY SESSION DEAL...`, with `-` for no day."""
    with feeding(db_url, DEALS) as feed:
        life, revisions = 0, count(1)
        for step in story.split(";"):
            match step.split():
                case ["life", number]:
                    life, revisions = int(number), count(1)
                    feed.send(feed.started(life), ONLINE)
                case ["night"]:
                    feed.send(Cleared("user_deal", MAX_REVISION))
                    revisions = count(1)
                case ["reload"]:
                    feed.send(feed.started(life, resume=False))
                case ["online"]:
                    feed.send(ONLINE)
                case [day, session, *deals]:
                    moment = None if day == "-" else datetime(2035, 3, int(day), 12)
                    for deal in map(int, deals):
                        row = feed.row(
                            next(revisions), deal, id_deal=deal, sess_id=int(session), moment=moment
                        )
                        feed.send(row)


if __name__ == "__main__":
    for db_url, story in json.loads(sys.argv[1]):
        tell(db_url, story)
