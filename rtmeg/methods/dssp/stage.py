"""`dssp`: dual signal subspace projection (Sekihara et al. 2016), as a stream."""

from rtmeg.core.stage import Context, Method, Stage
from rtmeg.methods.dssp.cancelling import CancellingStage
from rtmeg.methods.dssp.fixed import FixedSubspaceFitter
from rtmeg.methods.dssp.keys import Dssp, DsspReport
from rtmeg.methods.dssp.learning import LearningFitter


def _stage(settings: Dssp, context: Context) -> Stage:
    fitter = FixedSubspaceFitter if settings.fixed_subspace else LearningFitter
    delay = round(settings.lookahead_s * context.source.sfreq)
    return CancellingStage(fitter(settings, context), delay)


METHOD = Method(Dssp, _stage, DsspReport, spatial=True, needs_outside=True)
