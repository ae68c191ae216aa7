"""Quantile delta change, ECDFm, CDF-t, ISIMIP3 and parametric quantile mapping for xclim's xsdba.

The names here are the public interface. The subpackages are free to change.
"""

import sys

from qdm_ext._startup import xsdba
from qdm_ext.api.adjust import adjust
from qdm_ext.api.describe import describe
from qdm_ext.api.downscale import downscale
from qdm_ext.auditing.report import Audit, audit
from qdm_ext.demo import demo_data
from qdm_ext.engine.regridding import regrid
from qdm_ext.evaluation.comparison import compare, validate
from qdm_ext.evaluation.results import Comparison, Validation
from qdm_ext.io.tables.reading import read_table
from qdm_ext.methods.cdft.method import CDFt
from qdm_ext.methods.delta_change import DeltaChange, QuantileDeltaChange
from qdm_ext.methods.ecdfm import ECDFm
from qdm_ext.methods.isimip.method import ISIMIP3
from qdm_ext.methods.matching.method import QuantileMatching
from qdm_ext.methods.parametric.method import NormalQuantileMapping, ParametricQuantileMapping
from qdm_ext.methods.ptf.method import PTF
from qdm_ext.methods.sdm.method import ScaledDistributionMapping
from qdm_ext.methods.wet_days import censor, pwet, wet_threshold
from qdm_ext.notices import AdjustmentWarning
from qdm_ext.pipeline.record import VERSION as _VERSION
from qdm_ext.pipeline.trained import OUR_CLASSES as _OUR_CLASSES
from qdm_ext.pipeline.trained import load
from qdm_ext.steps.hourly.method import HourlyDisaggregation
from qdm_ext.steps.reordering.dependence import Dependence
from qdm_ext.steps.reordering.persistence import Persistence

__version__ = _VERSION
__all__ = [
    "ISIMIP3",
    "PTF",
    "AdjustmentWarning",
    "Audit",
    "CDFt",
    "Comparison",
    "DeltaChange",
    "Dependence",
    "ECDFm",
    "HourlyDisaggregation",
    "NormalQuantileMapping",
    "ParametricQuantileMapping",
    "Persistence",
    "QuantileDeltaChange",
    "QuantileMatching",
    "ScaledDistributionMapping",
    "Validation",
    "adjust",
    "audit",
    "censor",
    "compare",
    "demo_data",
    "describe",
    "downscale",
    "load",
    "pwet",
    "read_table",
    "regrid",
    "validate",
    "wet_threshold",
]


def _register() -> None:
    # xclim.sdba copies xsdba's names when it is imported, so it needs ours only if it came first.
    for host in filter(None, (xsdba.adjustment, xsdba, sys.modules.get("xclim.sdba"))):
        for cls in _OUR_CLASSES.values():
            if not hasattr(host, cls.__name__):
                setattr(host, cls.__name__, cls)


_register()
