"""One spelling for each code, in a list and in the data alike."""

import re
from dataclasses import dataclass

_PUNCTUATION = re.compile(r"[\s.,\-*+\N{DAGGER}]")
DANISH = re.compile(r"D[A-Z]\d")
_NDC = re.compile(r"(\d{4,5})-(\d{3,4})(?:-(\d{1,2}))?")
# Five characters, padded with dots, and perhaps the two digits of a term.
READ_CODE = re.compile(r"(?=.{4}\.)[A-Za-z0-9]+\.+(?:\d\d)?")


@dataclass(frozen=True)
class Spelling:
    danish_prefix: bool = False
    case_sensitive: bool = False
    exact: bool = False

    def tidy(self, code: str) -> str:
        if self.exact and (ndc := _NDC.fullmatch(code)):
            # Without its dashes, 0093-7146 would be 00937-146 too. Claims pad the parts to 5, 4 and 2 digits.
            return ndc[1].zfill(5) + ndc[2].zfill(4) + (ndc[3].zfill(2) if ndc[3] else "")
        if self.case_sensitive and READ_CODE.fullmatch(code):
            code = code[:5]
        text = _PUNCTUATION.sub("", code)
        text = text if self.case_sensitive else text.upper()
        return text[1:] if self.danish_prefix and DANISH.match(text) else text
