"""Blocks on their way down the tree."""

from collections.abc import Callable, Iterator

from rtmeg.core.block import RECONFIGURED, UNRELIABLE, SampleBlock
from rtmeg.core.engine.tree import Tree

Blocks = dict[str, SampleBlock]
Ready = Callable[[str, SampleBlock], object]
"""Is given each stream's block as soon as that exists, before the next stream's is computed."""


class Flow:
    def __init__(self) -> None:
        self.changed: set[str] = set()
        """The streams whose next block is flagged `reconfigured`."""

    def pass_down(self, tree: Tree, blocks: Blocks, ready: Ready | None = None) -> None:
        """Add the blocks of all further streams that read from those in `blocks`."""
        for name, node in tree.nodes.items():
            if name not in blocks and (out := node.process(blocks)):
                blocks[name] = out = self._noted(tree, name, out)
                if ready:
                    ready(name, out)

    def flush(self, tree: Tree, staying: Tree | None) -> Iterator[Blocks]:
        for name, node in tree.nodes.items():
            while (not staying or staying.nodes.get(name) is not node) and (out := node.flush()):
                blocks = {name: self._noted(tree, name, out)}
                self.pass_down(tree, blocks)
                yield blocks

    def _noted(self, tree: Tree, name: str, out: SampleBlock) -> SampleBlock:
        if name in self.changed:
            self.changed.remove(name)
            out = out._replace(flags=out.flags | {RECONFIGURED})
        if name in tree.queues and not out.flags & UNRELIABLE:
            tree.queues[name].add(out.data)
        return out
