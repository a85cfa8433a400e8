"""Warm-up. The constructors are exported by `jaxscout`; their reports and pieces are here."""

from jaxscout.adaptation._atlas import AtlasAdaptationInfo
from jaxscout.adaptation._bank import BankInfo
from jaxscout.adaptation._ladder import LadderAdaptationInfo
from jaxscout.adaptation._pieces import fit_atlas, survey_atlas

__all__ = ["AtlasAdaptationInfo", "BankInfo", "LadderAdaptationInfo", "fit_atlas", "survey_atlas"]
