"""`dssp`: dual signal subspace projection (Sekihara et al. 2016), as a stream."""

from rtmeg.stages.common.base import Context, Method, Stage
from rtmeg.stages.common.cancelling import CancellingStage
from rtmeg.stages.dssp.fixed import FixedSubspaceFitter
from rtmeg.stages.dssp.keys import Dssp, DsspReport
from rtmeg.stages.dssp.learning import LearningFitter


def _stage(settings: Dssp, context: Context) -> Stage:
    fitter = FixedSubspaceFitter if settings.fixed_subspace else LearningFitter
    delay = round(settings.lookahead_s * context.source.sfreq)
    return CancellingStage(fitter(settings, context), delay)


METHOD = Method(Dssp, _stage, DsspReport, spatial=True, needs_outside=True)
