"""Find a model's blocks, and an order in which each depends only on those before it."""

import logging
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import LogNormalRV

from pymc_mala._graph.evaluation import UnreadableError
from pymc_mala._graph.selection import numbered
from pymc_mala._layout import Shape
from pymc_mala._reparam.block import AS_MEAN, Block, Child
from pymc_mala._reparam.candidate import Candidate, Dependencies
from pymc_mala._reparam.effects import Effect, Tracer
from pymc_mala._reparam.elements import noise_of
from pymc_mala._reparam.hierarchy import Link, candidate_links
from pymc_mala._reparam.kinds import KINDS
from pymc_mala._reparam.kinds.marginal_scales import MarginalScales, marginal_parameters
from pymc_mala._reparam.model_graph import ModelGraph
from pymc_mala._reparam.priors import Elementwise, Walk, read_prior
from pymc_mala._reparam.reparameterisation import Selection

_log = logging.getLogger("pymc.mala")

_Blocks = dict[TensorVariable, list[Block]]  # by variable
# The most latent variables that are mapped. Each adds as much to the graph as three priors do.
_MOST_LATENT = 256
# A variable below this many levels of latent ones takes no messages, which would double that.
_DEEPEST_MEAN = 4


def find_blocks(
    graph: ModelGraph,
    shapes: dict[TensorVariable, Shape],
    barred: Sequence[TensorVariable],
    only: Selection | None = None,
) -> list[list[Block]]:
    """Return the blocks of the free variables in ``shapes``, in levels to be mapped in turn."""
    dependencies = Dependencies(graph, barred)
    variables = [
        _whole(graph, dependencies, variable, shape)
        for variable, shape in shapes.items()
        if np.prod(shape)
    ]
    blocks: _Blocks = {}

    def is_wanted(variable: TensorVariable, *kinds: str) -> bool:
        return only is None or any((kind, variable.name) in only for kind in kinds)

    def search(
        whole: Candidate, suits: Callable[[type[Block]], bool], traced: bool = False
    ) -> None:
        kinds = [
            kind
            for kind in filter(suits, KINDS)
            if is_wanted(whole.variable, kind.__name__, kind.__name__ + AS_MEAN)
        ]
        try:
            found = [*_blocks_of(whole, _effects(whole) if traced else [], kinds)]
        except UnreadableError as error:
            _log.debug("%s is sampled as it was written: %s", whole.variable, error)
            return
        blocks.update({x: found for block in found for x in block.variables})

    for whole in (x for x in variables if x.variable not in blocks):
        unmapped = [x for x in variables if x.variable not in blocks]
        search(whole._replace(unmapped=unmapped), lambda kind: kind.is_joint)
    for whole in (x for x in variables if x.variable not in blocks):
        search(whole, lambda kind: kind.is_latent and not kind.is_joint, traced=True)
    if only is None and len(blocks) > _MOST_LATENT:
        raise UnreadableError(
            f"it has {len(blocks)} latent variables, and up to {_MOST_LATENT} are mapped. "
            "An array counts as one, however long it is"
        )
    _share_shifts(graph, dependencies, blocks)
    _weigh(graph, dependencies, blocks)
    means = {
        x: blocks.get(x, [])
        for x in shapes
        if is_wanted(x, blocks[x][0].kind + AS_MEAN if x in blocks else "Mean")
    }
    if only is None:
        means = _not_too_deep(dependencies, blocks, means)
    links = _link_to_means(graph, dependencies, blocks, means)
    parents = dependencies.ancestors(*blocks, *links) - blocks.keys()
    scales = graph.needs(
        x for found in blocks.values() for each in found for x in each.spreads() if x is not None
    )
    for whole in (x for x in variables if x.variable in parents):
        own = links.get(whole.variable, [])
        search(
            whole._replace(links=own, is_scale=whole.variable in scales),
            lambda kind: not kind.is_latent,
        )
    marginal = marginal_parameters(graph) - parents - blocks.keys()
    for whole in (x for x in variables if x.variable in marginal):
        search(whole, lambda kind: kind is MarginalScales)
    levels: dict[int, list[Block]] = {}
    for variable, found in ((x, own) for x, own in blocks.items() if own[0].variable is x):
        levels.setdefault(len(dependencies.ancestors(variable) & blocks.keys()), []).extend(found)
    return [levels[depth] for depth in sorted(levels)]


def _whole(
    graph: ModelGraph, dependencies: Dependencies, variable: TensorVariable, shape: Shape
) -> Candidate:
    """Return a variable as a candidate whose effect is its own value."""
    prior = read_prior(graph.terms[variable], graph.model.rvs_to_transforms[variable])
    if prior is not None and not dependencies.allow(variable, prior.parameters()):
        prior = None
    own = prior.parameters() if prior else []
    varies = isinstance(prior, Walk) or any(
        map(graph.sources, own[-2:] if isinstance(prior, Elementwise) else own)
    )
    positions = numbered(shape)
    everywhere = np.ones(positions.size, dtype=bool)
    effect = Effect(graph.placeholders[variable], positions, everywhere, varies=varies)
    return Candidate(graph, dependencies, variable, shape, prior, effect, positions.ravel())


def _effects(whole: Candidate) -> list[Effect]:
    """Return the effects of a variable that its map may use."""
    if whole.prior is None or isinstance(whole.term.op, LogNormalRV):  # whose effect is not linear
        return []
    start, placeholder = whole.effect, whole.effect.tensor
    if placeholder.type.shape != whole.shape:  # each that sums to zero is near one of the value's
        grown = [(0, a - b) for a, b in zip(placeholder.type.shape, whole.shape, strict=True)]
        start = start._replace(owners=np.pad(numbered(whole.shape), grown, "edge"), aligned=False)
    may_mix = isinstance(whole.prior, Elementwise)
    return [
        effect
        for effect in Tracer(whole.graph, placeholder, whole.elements.size, may_mix).effects(start)
        if whole.may_use(effect.scale, *(effect.mix or [None])[1:])
    ]


def _blocks_of(
    whole: Candidate, effects: list[Effect], kinds: list[type[Block]]
) -> Iterator[Block]:
    """Yield a variable's blocks. An element that has several effects follows the first."""
    left = np.ones(whole.elements.size, dtype=bool)
    alone = [x for x in effects if not x.mix] or [
        whole.effect._replace(varies=whole.effect.varies or bool(effects))
    ]
    for effect in [*[x for x in effects if x.mix], *alone]:
        is_whole = effect.mix or effect is alone[-1] or not isinstance(whole.prior, Elementwise)
        index = np.flatnonzero(left if is_whole else left & effect.covered)
        for kind in kinds if index.size else ():
            block = kind.recognise(whole._replace(effect=effect, elements=index))
            if block is not None and (block.is_joint or left[block.index].all()):
                left[... if block.is_joint else block.index] = False
                yield block
                break


def _share_shifts(graph: ModelGraph, dependencies: Dependencies, blocks: _Blocks) -> None:
    """Centre each effect on what is added to it, such as an intercept.

    Crossed effects would each undo a move of their common addend, so only the one with the fewest
    elements takes it, with those that are nested within that one.
    """
    each = (x for found in blocks.values() for x in found if not x.is_joint)
    by_size = sorted(each, key=lambda x: x.index.size)
    taken: dict[Block, list[TensorVariable]] = {block: [] for block in by_size}
    for block in reversed(by_size):  # a coarser effect is the centre of a finer one
        for _, shift in block.effect.shifts:
            if graph.needs([shift]) & blocks.keys() and dependencies.allow(block.variable, [shift]):
                taken[block].append(shift)
    takers: dict[TensorVariable, TensorVariable] = {}
    for block in by_size:
        variable = block.variable
        for addend, shift in block.effect.shifts:
            needed, taker = graph.needs([shift]), takers.get(addend, variable)
            nested = taker is variable or taker in dependencies.ancestors(variable)
            unmapped = needed and not needed & blocks.keys()
            if unmapped and nested and dependencies.allow(variable, [shift]):
                takers.setdefault(addend, variable)
                taken[block].append(shift)
    for block, shifts in taken.items():
        block.shift = pt.add(*shifts, 0.0) if shifts else None


def _weigh(graph: ModelGraph, dependencies: Dependencies, blocks: _Blocks) -> None:
    """Let pseudo-observations follow the noise, where one likelihood of one scale sees them."""
    parents = dependencies.ancestors(*blocks)
    for variable in (x for x in blocks if x not in parents and not blocks[x][0].is_joint):
        readers = graph.readers(variable)
        noise = noise_of(graph, readers[0]) if len(readers) == 1 else None
        if noise is not None and dependencies.allow(variable, [noise]):
            for block in blocks[variable]:
                block.weight = noise**-2


def _not_too_deep(dependencies: Dependencies, blocks: _Blocks, means: _Blocks) -> _Blocks:
    """Leave out the means that lie far down a chain of variables, such as a loop makes."""
    deep = set(blocks)
    for _ in range(_DEEPEST_MEAN):
        deep = {x for x in deep if not deep.isdisjoint(dependencies.ancestors(x))}
    if left_out := deep & dependencies.ancestors(*deep):
        _log.info(
            "%d variables lie below %d or more levels of a hierarchy, so their maps do not "
            "follow the variables that are centred on them.",
            len(left_out),
            _DEEPEST_MEAN,
        )
    return {x: own for x, own in means.items() if x not in left_out}


def _link_to_means(
    graph: ModelGraph, dependencies: Dependencies, blocks: _Blocks, means: _Blocks
) -> dict[TensorVariable, list[Link]]:
    """Let each block inform one of the ``means`` that it is centred on, from the bottom up."""
    links: dict[TensorVariable, list[Link]] = {}
    for variable in sorted(blocks, key=lambda x: -len(dependencies.ancestors(x))):
        for child in (x for x in blocks[variable] if isinstance(x, Child)):
            for parent, link in candidate_links(graph, child, means):
                if dependencies.allow(parent, link):
                    links.setdefault(parent, []).append(link)
                    for block in means[parent]:
                        block.links.append(link)
                    break
    return links
