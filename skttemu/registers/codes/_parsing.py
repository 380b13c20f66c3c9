"""The text of a code list, with the words and brackets that papers put in it."""

import re
from dataclasses import replace

from ._items import Item, read_item
from ._spelling import Spelling

_DASH = r"[-\N{HYPHEN}-\N{EM DASH}\N{MINUS SIGN}]"
_RANGE_WORD = re.compile(r"(?<=[\w.*%])\s+(?:to|through|thru)\s+(?=[\w.])", re.IGNORECASE)
_EXCLUSION = re.compile(
    r"(?<![\w.])(?:excl(?:uding|udes?|usive)?|exc|except(?:\s+for)?|but\s+not|not|without|minus|other\s+than|apart\s+from)"
    r"(?:[.:]|(?![\w.]))",
    re.IGNORECASE,
)
_EXCEPT = "\0"  # stands for any of those words
_TOKEN = re.compile(r"[,;()\[\]\0]|[^\s,;()\[\]\0]+")
_SYSTEM = re.compile(r"(ICD|ATC|OPCS|ICPC)(-?\d+\w*(-\w+)?)?:?", re.IGNORECASE)
_JOINING = ("and", "or", "&")


def read_list(text: str, spelling: Spelling, items: list[Item], descendants: bool | None = None) -> None:
    """Add the text's items to `items`. An exclusion narrows those that come before it."""
    tokens = _tokens(text, spelling)
    is_excluding = in_brackets = False
    previous = ""
    if not tokens:
        return
    for token, following in zip(tokens, [*tokens[1:], ""], strict=True):
        if token in "([":
            if following != _EXCEPT or in_brackets:
                raise ValueError(
                    f"In the code list {text!r}, brackets may hold only exclusions, as in 'C00-C97 (excl. C44)'."
                )
            in_brackets = True
        elif token in ")]":
            if not in_brackets:
                raise ValueError(f"In the code list {text!r}, a bracket is closed that was not opened.")
            is_excluding = in_brackets = False
        elif token == _EXCEPT:
            if following in ("", _EXCEPT) or following in ",;()[]":
                raise ValueError(f"In the code list {text!r}, no code follows the word for an exclusion.")
            is_excluding = True
        elif token == ";":
            is_excluding = in_brackets
        elif token != "," and not (token.lower() in _JOINING and len(tokens) > 1):
            _refuse_words(token, tokens, text, spelling)
            item = replace(read_item(token, spelling), descendants=descendants)
            if not (is_excluding and _exclude(items, item, only_last=in_brackets)):
                # After a comma, a code that nothing before holds can only be meant as one more to include.
                if is_excluding and (in_brackets or previous != ","):
                    raise ValueError(f"In the code list {text!r}, {token} is excluded, but nothing before includes it.")
                is_excluding = False
                items.append(item)
        previous = token
    if in_brackets:
        raise ValueError(f"In the code list {text!r}, a bracket is not closed.")


def _tokens(text: str, spelling: Spelling) -> list[str]:
    if re.search(r"[\s,;]", text.strip()):  # a code by itself may spell one of the words
        text = _EXCLUSION.sub(f" {_EXCEPT} ", text)
    if spelling.exact and _RANGE_WORD.search(text):
        raise ValueError(f"With exact=True there are no ranges, as in {text!r}. List the codes.")
    text = re.sub(rf"\.{_DASH}(?![\w.])", "", text)  # the WHO writes I21.- for all of I21
    text = re.sub(rf"\s*{_DASH}+\s*", "-", _RANGE_WORD.sub("-", text))
    if not spelling.case_sensitive:
        text = re.sub(r"(?<![\w.])([A-Za-z]) +(?=\d\d)", r"\1", text)  # F 90
        text = re.sub(r"\b([A-Z]\d\d) +([A-Z]{2}) ?(\d\d)?(?![\w.])(?<!AND)(?<!OR)", r"\1\2\3 ", text)  # N06 BA04
        text = re.sub(r"\b([A-Z]\d\d[A-Z]{2}) +(\d\d)\b", r"\1\2", text)  # N06BA 04
        for found in re.finditer(r"\b([A-Z])\d\d[A-WYZ] +([A-Z])\d\d\b", text):
            if found[1] != found[2]:
                raise ValueError(f"{found[0]!r} may be one ATC code or two. Leave out the space, or put a comma.")
    return _TOKEN.findall(text)


def _refuse_words(token: str, tokens: list[str], text: str, spelling: Spelling) -> None:
    """Some systems have codes of a few capitals, and a register may have words of its own for codes."""
    if spelling.case_sensitive or not any(re.search(r"\d", other) for other in tokens if other is not token):
        return
    letters = token.rstrip(".:")
    is_word = letters.isalpha() and (len(letters) > 5 or (len(letters) > 1 and not letters.isupper()))
    if is_word or _SYSTEM.fullmatch(token):
        raise ValueError(
            f"The code list {text!r} has the word {token!r}. A list may hold codes, ranges with a dash or 'to', and "
            "exclusions after 'excl.' or 'except'. If it is a code, give it as an item of its own in a Python list."
        )


def _exclude(items: list[Item], excluded: Item, only_last: bool) -> bool:
    """Take it out of the items that hold it. Returns whether there were any."""
    holders = [k for k, item in enumerate(items) if item.overlaps(excluded)]
    if only_last and len(items) - 1 in holders:
        holders = holders[-1:]
    for k in holders:
        items[k] = replace(items[k], excluded=(*items[k].excluded, excluded))
    return bool(holders)
