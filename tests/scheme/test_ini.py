import random
import re
from decimal import Decimal

import pytest

from plaza2.errors import InputError
from plaza2.scheme.ini import MAX_FILE_BYTES, parse_schemes, read_schemes
from plaza2.scheme.model import Index
from plaza2.scheme.values import decode

HEAD = "[dbscheme:S]\ntable=t\n[table:S:t]\n"
SAMPLE = """\
;DDS;sample
[dbscheme:One]
table=second
table=first
isSyncService=1

[table:ONE:first]
index=BY_ID,unique,replID
field=replID,i8
; Цена и примечание
field=price,d16.5,,-1.5
field=note,c9,,"да, нет;"
index=BY_PRICE,price,replID

[table:one:second]
field=stamp,t
msgid=474
request=1
replies=179,99,100
LocalTimeField=stamp

[table:One:unlisted]
field=x,nonsense

[settings]
level=debug

[dbscheme:Two]
table=first
[table:Two:first]
field=x,a
"""


def test_table_lines_choose_the_tables_and_their_order():
    schemes = parse_schemes(SAMPLE, "s.ini")
    assert {name: [(table.name, table.id) for table in scheme] for name, scheme in schemes.items()} == {
        "One": [("second", 474), ("first", 0)],
        "Two": [("first", 0)],
    }


def test_indexes_and_other_keys_are_kept():
    scheme = parse_schemes(SAMPLE, "s.ini")["One"]
    second, first = scheme
    assert scheme.hints == {"isSyncService": "1"}
    assert second.hints == {"request": "1", "replies": "179,99,100", "LocalTimeField": "stamp"}
    assert first.indexes == (Index("BY_ID", ("replID",), True), Index("BY_PRICE", ("price", "replID")))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1251", "utf-16", "utf-16-be"])
def test_a_file_reads_alike_in_every_encoding(tmp_path, encoding):
    (tmp_path / "s.ini").write_text(SAMPLE, encoding, newline="\r\n")
    schemes = read_schemes(tmp_path / "s.ini")
    assert schemes == parse_schemes(SAMPLE, "s.ini")
    assert schemes["One"].by_name["first"].by_name["note"].default == "да, нет;\0\0".encode("cp1251")


@pytest.mark.parametrize(
    ("rest", "value"),
    [
        ("i4,,-1", -1),
        ('i4,,"0"', 0),
        ("c4,,0", "0"),
        ('c1,," "', " "),
        ("a,,x", "x"),
        ("f,,2.5", 2.5),
        ("d5.2,,-1.5", Decimal("-1.5")),
    ],
)
def test_a_default_fills_its_whole_field(rest, value):
    (field,) = parse_schemes(f"{HEAD}field=x,{rest}", "s.ini")["S"].messages[0].fields
    assert (len(field.default), decode(field.type, field.default)) == (field.type.size, value)


@pytest.mark.parametrize("rest", ["c4", "c4,,", 'c4,,""', 'i4,,""'])
def test_an_empty_default_is_no_default(rest):
    assert parse_schemes(f"{HEAD}field=x,{rest}", "s.ini")["S"].messages[0].fields[0].default is None


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("field=x,I4", "lower case"),
        ("field=x, i4", "spaces"),
        ("field=x ,i4", "spaces"),
        ("field=x", "expected field=name,type"),
        ("field=x,i4,text,0", "expected field=name,type"),
        ("field=ID,i4", "already has a field ID"),
        ("field=цена,i4", "not a field name"),
        ("field=x,i4 ; note", "comment"),
        ('field=x,c4,,"a" ; note', "comment"),
        ('field=x,c4,,"a', "double quotes"),
        ("field=x,c4,,a,b", "double quotes"),
        ("field=x,c1,,ab", "too many"),
        ("field=x,i1,,128", "outside"),
        ("field=x,i4,,one", "not a number"),
        ("field=x,f,,1e999", "not a number"),
        ("field=x,t,,noon", "write a time"),
        ("field=x,b4,,1", "no default"),
        ("# note", "use ;"),
        ("#field=x,i4", "use ;"),
        ("words", "expected key=value"),
        ("msgid=-1", "msgid must be"),
        ("msgid=4294967296", "msgid must be"),
        ("index=I,UNIQUE", "expected index="),
        ("index=I, id", "spaces"),
        ("index=I,absent", "not a field of t"),
        ("table=u", "belongs in a [dbscheme"),
        ("[table:S:u", "expected [dbscheme"),
        ("[tabel:S:u]", "expected [dbscheme"),
        ("[table:s:T]", "repeats the section of line 3"),
        ("[dbscheme:Empty]", "no table= line"),
        pytest.param("x=" + "y" * 5000, "longer than", id="long"),
    ],
)
def test_a_bad_line_is_refused_with_file_line_and_cause(line, cause):
    with pytest.raises(InputError, match=rf"^s\.ini, line 5: .*{re.escape(cause)}"):
        parse_schemes(f"{HEAD}field=id,i8\n{line}\n", "s.ini")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "line 1: the file has no [dbscheme"),
        ("\ntable=t", "line 2: expected [dbscheme"),
        ("[dbscheme:S]\ntable=t", "line 2: table t has no [table:S:t] section"),
        ("[dbscheme:S]\nfield=x,i4", "line 2: a field belongs in"),
        ("[dbscheme:S]\ntable=t\ntable=T\n[table:S:t]\nfield=x,a", "line 3: table T is listed twice"),
        (HEAD, "line 3: table t has no field"),
        (HEAD + "msgid=1\nmsgid=2", "line 5: table t already has a msgid"),
    ],
)
def test_a_bad_structure_is_refused_with_its_line(text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        parse_schemes(text, "s.ini")


def test_no_text_can_take_unbounded_memory():
    with pytest.raises(InputError, match="limit"):
        parse_schemes(";" * (MAX_FILE_BYTES + 1), "s.ini")
    with pytest.raises(InputError, match="defaults take more than"):
        parse_schemes(HEAD + "".join(f"field=f{n},c1000000,,x\n" for n in range(5000)), "s.ini")


def test_a_damaged_file_is_read_or_refused_with_a_line():
    rng = random.Random(9)
    pieces = [*'[]:=,;"#.-\n \0я9', "", "9" * 30, "field=", "table=", "index=", ",,"]
    refusals = []
    for _ in range(1500):
        text = SAMPLE
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(text))
            text = text[:place] + rng.choice(pieces) + text[place + rng.randrange(4) :]
        try:
            schemes = parse_schemes(text, "s.ini")
        except InputError as error:
            refusals.append(str(error))
        else:
            assert all(table.fields[-1].end <= table.size for item in schemes.values() for table in item)
    assert 0 < len(refusals) < 1500
    assert all(re.match(r"s\.ini, line \d+: ", refusal) for refusal in refusals)
