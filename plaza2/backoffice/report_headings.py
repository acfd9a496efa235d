"""The headings and labels of reports in Russian. In English a heading is the column's name."""

from collections.abc import Callable

from plaza2.errors import InputError

_RUSSIAN = {
    "sess_id": "Сессия",
    "id_deal": "Номер сделки",
    "moment": "Время",
    "client_code": "Код клиента",
    "isin_id": "Номер инструмента",
    "symbol": "Инструмент",
    "side": "Направление",
    "qty": "Количество",
    "price": "Цена",
    "fee": "Сбор",
    "fee_is_final": "Сбор окончателен",
    "initial_fee": "Начальный сбор",
    "exchange_fee": "Биржевой сбор",
    "clearing_fee": "Клиринговый сбор",
    "order_id": "Номер заявки",
    "ext_id": "Внешний номер",
    "comment": "Комментарий",
    "kind": "Вид",
    "id_deal_multileg": "Сделка по связке",
    "login": "Логин",
    "xstatus": "Флаги",
    "date_clr": "Дата клиринга",
    "value_rub": "Объём, руб.",
    "penalty": "Штраф",
    "broker_fee": "Комиссия брокера",
    "source": "Источник",
    "qty_beg": "Позиция на начало",
    "qty_executed": "Исполнено",
    "vm": "Вар. маржа",
    "premium": "Премия",
    "negotiated_fee": "Сбор за адресные сделки",
    "execution_fee": "Сбор за исполнение",
    "settlement_price": "Расчётная цена",
    "premium_in_settl_currency": "Премия в валюте расчётов",
    "pay_enforcement_exec": "Платёж за принуд. исполнение",
    "level": "Уровень",
    "amount_beg": "Остаток на начало",
    "pay": "Ввод и вывод",
    "other": "Прочее",
    "amount_end": "Остаток на конец",
    "fee_fut": "Сбор по фьючерсам",
    "fee_opt": "Сбор по опционам",
    "charges": "Прочие сборы",
    "go": "ГО",
    "free": "Свободно",
    "collateral_beg": "Залог на начало",
    "collateral_end": "Залог на конец",
    "vm_mtm": "Вар. маржа, план",
    "premium_mtm": "Премия, план",
    "fee_fut_mtm": "Сбор по фьючерсам, план",
    "fee_opt_mtm": "Сбор по опционам, план",
    "charges_mtm": "Прочие сборы, план",
    "fee_mtm": "Сбор, план",
    "amount_end_mtm": "Остаток, план",
    "trades": "Сделки",
    "positions": "Позиции",
    "money": "Деньги",
    "totals": "Итоги",
    "Total": "Итого",
    "Total of firms": "Итого по фирмам",
    "Total of members": "Итого по участникам",
    "No rows were found.": "Строк не найдено.",
    "Not proven": "Не подтверждено",
    "NOT PROVEN": "НЕ ПОДТВЕРЖДЕНО",
}
_RUSSIAN_BY_SUBJECT = {"positions": {"qty": "Позиция на конец"}}


def translator(language: str, subject: str) -> Callable[[str], str]:
    if language not in ("en", "ru"):
        raise InputError(f"A report's language is en or ru, not {language!r}")
    words = _RUSSIAN | _RUSSIAN_BY_SUBJECT.get(subject, {}) if language == "ru" else {}
    return lambda text: words.get(text, text)
