"""A fit's warnings, worded for a co-author: their facts, without the remedy or the code's names."""

import re
from dataclasses import replace

from skttemu._common.exceptions import (
    BiasWarning,
    ConvergenceWarning,
    EmptyArmWarning,
    PositivityWarning,
    SeparationWarning,
    SparseDataWarning,
    VarianceWarning,
    collect_warnings,
)
from skttemu._common.messages import Notice
from skttemu._estimator.description.analysis import Analysis
from skttemu._estimator.fitting import Step
from skttemu.report._disclosure import SmallCountMask
from skttemu.report._words import quoted, rule_words, term_words
from skttemu.report.labels import label

# What each kind is about. Other kinds, like errors, may quote ids.
_SUBJECTS: dict[type[Warning], str] = {
    BiasWarning: "a known source of bias",
    PositivityWarning: "positivity",
    SeparationWarning: "an infinite coefficient",
    ConvergenceWarning: "a model that did not converge",
    EmptyArmWarning: "an arm with nobody left",
    SparseDataWarning: "sparse data",
    VarianceWarning: "its standard errors",
}
_NAME = re.compile(r"(\brule )?(?<!\w)'([^']+)'(?!\w)")
_IN_QUOTES = re.compile("\u201c.*?\u201d")
_CODE = re.compile(r"\w_|\w=|\w\(|\b[A-Z]+[a-z]+[A-Z]|\bIPCWeighter")


def in_plain_words(analysis: Analysis, mask: SmallCountMask, is_hidden: bool) -> list[Step]:
    """The steps without their facts. The last also has the warnings that its summary gives."""
    with collect_warnings() as of_summary:
        if analysis.summary is not None and not analysis.parts:
            analysis.summary()
    # A bootstrap replaces the model's own standard errors.
    kinds = [kind for kind in _SUBJECTS if kind is not VarianceWarning or analysis.resamples is None]
    steps = []
    for step in analysis.steps:
        raised = [*step.warnings, *(of_summary if step is analysis.steps[-1] else [])]
        worded = [(kind, _text(kind, message, mask)) for kind, message in raised if kind in kinds and not is_hidden]
        steps.append(replace(step, facts=(), warnings=worded))
    return steps


def _name_in_words(found: re.Match[str]) -> str:
    if found[1]:
        return f"rule {quoted(rule_words(found[2]))}"
    return quoted(label(("arm", found[2]), term_words(found[2])))


def _text(kind: type[Warning], message: str, mask: SmallCountMask) -> str:
    subject = f"The fit gave a warning about {_SUBJECTS[kind]}"
    if isinstance(message, Notice):
        message = message.in_plain_words(None if mask.min_count is None else lambda count: str(mask.shown(count)))
    elif mask.min_count is not None and re.search(r"\d", message):
        return f"{subject}. It may hold a small count, so read it where the fit was run."
    message = _NAME.sub(_name_in_words, message)
    sentences = re.split(r"(?<=\.) (?=[A-Z])", message)
    plain = [sentence for sentence in sentences if not _CODE.search(_IN_QUOTES.sub("", sentence))]
    return " ".join(plain) if plain[:1] == sentences[:1] else f"{subject}. Read it where the fit was run."
