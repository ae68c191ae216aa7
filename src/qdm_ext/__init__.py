from qdm_ext.labelled.regridding import regrid
from qdm_ext.methods.delta_change import QuantileDeltaChange
from qdm_ext.methods.ecdfm import ECDFm
from qdm_ext.methods.trained import load
