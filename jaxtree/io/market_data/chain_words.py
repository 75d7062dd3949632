"""A chain's words as the readers know them, also those of Chinese terminals such as Wind."""

import re
import unicodedata

_TERMS = {
    "call": "认购 認購 看涨 看漲 買權",
    "put": "认沽 認沽 看跌 賣權",
    "strike": "行权价 行權價 执行价 執行價 履約價 行使價 行使价",
    "bid": "买价 買價 买一价 买入价 買入價 申买价 買進 买一",
    "ask": "卖价 賣價 卖一价 卖出价 賣出價 申卖价 賣出 卖一",
    "last": "最新价 最新價 成交价 成交價 现价 現價 最新",
    "close": "收盘价 收盤價",
    "settle": "结算价 結算價",
    "expiry": "到期日 到期日期 最后交易日 行权日",
    "days": "剩余天数 剩余日",
    "date": "日期 交易日 交易日期",
    "time": "时间 時間",
    "underlying": "标的 標的",
    "price": "价格 價格",
    "symbol": "代码 代碼",
    "multiplier": "合约乘数 合约单位",
    "total": "合计 合計 总计 總計",
    "previous": "前 昨",
    "size": "量",
    "change": "涨跌 漲跌",
    "iv": "隐含波动率 隐波 隱含波動率",
    "": "格 期权 期權 合约 合約",
}
_ENGLISH = {term: word for word, terms in _TERMS.items() for term in terms.split()}
_TERM = re.compile("|".join(sorted(_ENGLISH, key=len, reverse=True)))
_DAYS_LEFT = re.compile(r"[;,；， ]*剩余(\d+)(?:个自然日|天)")

CHINESE_RIGHTS = {
    term: word == "call" for term, word in _ENGLISH.items() if word in ("call", "put")
}


def keyword(cell: object) -> str:
    """Such as "call", however it was typed."""
    return unicodedata.normalize("NFKC", str(cell)).strip().rstrip(".").lower()


def in_english(text: str) -> str:
    if text.isascii():
        return text
    return _TERM.sub(lambda term: f" {_ENGLISH[term[0]]} ", _DAYS_LEFT.sub(r" (\1d)", text))
