"""Warm-up. The constructors are exported by `jaxscout`; what they report is here."""

from jaxscout.adaptation._atlas import AtlasAdaptationInfo
from jaxscout.adaptation._bank import BankInfo

__all__ = ["AtlasAdaptationInfo", "BankInfo"]
