"""Product-limit curves for groups that people move between."""

from ._kaplan_meier import ExtendedKaplanMeier

__all__ = ["ExtendedKaplanMeier"]
