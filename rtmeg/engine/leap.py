"""Many blocks of a recording as one, where that gives the same output.

Between two refits the matrices stay as they are, and one long product costs a fraction of many
short ones. So the streams that are only matrices are tried on the long block. If the screen or an
onset test would have answered to any of it, the trial is dropped.
"""

from rtmeg.engine.engine import Engine
from rtmeg.engine.tree import Tree
from rtmeg.flow.block import SampleBlock
from rtmeg.stages.common.spatial import SpatialStage


def leading(tree: Tree) -> dict[str, SpatialStage]:
    """The streams with nothing but matrices between them and the input, parents first."""
    stages: dict[str, SpatialStage] = {}
    for name, node in tree.nodes.items():
        if isinstance(node.stage, SpatialStage) and node.settings.source in ("raw", *stages):
            stages[name] = node.stage
    return stages


def may_leap(tree: Tree) -> bool:
    """An onset test below a filter in time could ask for a refit when it is too late to go back."""
    ahead = leading(tree)
    rest = (node.stage for name, node in tree.nodes.items() if name not in ahead)
    return not any(isinstance(stage, SpatialStage) and stage.calm for stage in rest)


def leap(engine: Engine, block: SampleBlock) -> dict[str, SampleBlock] | None:
    """The screened input and the `leading` streams, for up to `engine.undisturbed()` samples.

    With None, nothing has changed. Otherwise the other streams are still to be passed down to.
    """
    if not (screened := engine.screen.untouched(block)):
        return None
    tree, blocks, trials = engine.tree, {"raw": screened}, []
    for name, stage in leading(tree).items():
        out = (trial := stage.double()).process(blocks[tree.nodes[name].settings.source])
        if not out or trial.calm != stage.calm:
            return None
        blocks[name] = out
        trials.append((stage, trial))
    for stage, trial in trials:
        vars(stage).update(vars(trial))
    engine.screen.skip(screened)
    engine.position, engine.screened = engine.position + len(block.data), screened
    tree.queues["raw"].add(screened.data)
    return blocks
