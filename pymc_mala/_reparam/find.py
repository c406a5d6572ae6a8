"""Find a model's blocks, and an order in which each depends only on those before it."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import LogNormalRV

from pymc_mala._graph.evaluation import UnreadableError
from pymc_mala._graph.selection import numbered
from pymc_mala._layout import Shape
from pymc_mala._reparam.block import AS_MEAN, Block, Child, Pass
from pymc_mala._reparam.candidate import Candidate, Dependencies
from pymc_mala._reparam.effects import Effect, Tracer
from pymc_mala._reparam.elements import noise_of
from pymc_mala._reparam.hierarchy import Link, candidate_links
from pymc_mala._reparam.kinds import KINDS
from pymc_mala._reparam.model_graph import ModelGraph
from pymc_mala._reparam.priors import Elementwise, Walk, long_covariances, read_prior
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
    search = _Search(graph, Dependencies(graph, barred), only)
    blocks, dependencies = search.blocks, search.dependencies
    variables = [search.candidate(x, shape) for x, shape in shapes.items() if np.prod(shape)]

    def unmapped() -> Iterator[Candidate]:
        return (x for x in variables if x.variable not in blocks)

    for whole in unmapped():
        search.try_kinds(Pass.JOINT, whole._replace(unmapped=[*unmapped()]))
    for whole in unmapped():
        search.try_kinds(Pass.LATENT, whole)
    if only is None and len(blocks) > _MOST_LATENT:
        raise UnreadableError(
            f"it has {len(blocks)} latent variables, and up to {_MOST_LATENT} are mapped. "
            "An array counts as one, however long it is"
        )
    search.share_shifts()
    search.weigh_by_noise()
    links = search.link_to_means(list(shapes))

    parents = dependencies.ancestors(*blocks, *links)
    scales = graph.needs(x for own in blocks.values() for block in own for x in block.spreads())
    for whole in (x for x in unmapped() if x.variable in parents):
        own, is_scale = links.get(whole.variable, []), whole.variable in scales
        search.try_kinds(Pass.PARENTS, whole._replace(links=own, is_scale=is_scale))
    in_covariances = graph.needs(long_covariances(graph)) - parents
    for whole in (x for x in unmapped() if x.variable in in_covariances):
        search.try_kinds(Pass.COVARIANCES, whole)

    levels: dict[int, list[Block]] = {}
    for variable, found in ((x, own) for x, own in blocks.items() if own[0].variable is x):
        levels.setdefault(len(dependencies.ancestors(variable) & blocks.keys()), []).extend(found)
    return [levels[depth] for depth in sorted(levels)]


class _Search:
    """The ``blocks`` that are found so far. Nothing else adds to their ``dependencies``."""

    def __init__(
        self, graph: ModelGraph, dependencies: Dependencies, only: Selection | None
    ) -> None:
        self._graph, self.dependencies, self._only = graph, dependencies, only
        self.blocks: _Blocks = {}

    def _is_wanted(self, variable: TensorVariable, *kinds: str) -> bool:
        return self._only is None or any((kind, variable.name) in self._only for kind in kinds)

    def candidate(self, variable: TensorVariable, shape: Shape) -> Candidate:
        """Return a variable as a candidate whose effect is its own value."""
        graph, dependencies, positions = self._graph, self.dependencies, numbered(shape)
        prior = read_prior(graph.terms[variable], graph.model.rvs_to_transforms[variable])
        if prior is not None and not dependencies.try_add(variable, prior.parameters()):
            prior = None
        own = prior.parameters() if prior else []
        own = own[-2:] if isinstance(prior, Elementwise) else own  # its location and scale
        varies = isinstance(prior, Walk) or any(map(graph.sources, own))
        everywhere = np.ones(positions.size, dtype=bool)
        effect = Effect(graph.placeholders[variable], positions, everywhere, varies=varies)
        return Candidate(graph, dependencies, variable, shape, prior, effect, positions.ravel())

    def try_kinds(self, during: Pass, whole: Candidate) -> None:
        """Offer a variable to the kinds that are tried during a pass."""
        kinds = [
            kind
            for kind in KINDS
            if kind.tried_in is during
            and self._is_wanted(whole.variable, kind.__name__, kind.__name__ + AS_MEAN)
        ]
        try:
            effects = self._effects(whole) if during is Pass.LATENT else []
            found = [*self._blocks_of(whole, effects, kinds)]
        except UnreadableError as error:
            _log.debug("%s is sampled as it was written: %s", whole.variable, error)
            return
        self.blocks.update({x: found for block in found for x in block.variables})

    def _effects(self, whole: Candidate) -> list[Effect]:
        """Return the effects of a variable that its map may use."""
        if whole.prior is None or isinstance(whole.term.op, LogNormalRV):  # which is not linear
            return []
        start, placeholder = whole.effect, whole.effect.tensor
        if placeholder.type.shape != whole.shape:  # it sums to zero, and is near its value
            grown = [(0, a - b) for a, b in zip(placeholder.type.shape, whole.shape, strict=True)]
            owners = np.pad(numbered(whole.shape), grown, "edge")
            start = start._replace(owners=owners, aligned=False)
        may_mix = isinstance(whole.prior, Elementwise)
        effects = Tracer(self._graph, placeholder, whole.elements.size, may_mix).effects(start)
        return [x for x in effects if self.dependencies.try_add(whole.variable, x.uses())]

    def _blocks_of(
        self, whole: Candidate, effects: list[Effect], kinds: list[type[Block]]
    ) -> Iterator[Block]:
        """Yield a variable's blocks. An element that has several effects follows the first."""
        left = np.ones(whole.elements.size, dtype=bool)
        itself = whole.effect._replace(varies=whole.effect.varies or bool(effects))
        alone = [x for x in effects if not x.mix] or [itself]
        for effect in [*[x for x in effects if x.mix], *alone]:
            is_whole = effect.mix or effect is alone[-1] or not isinstance(whole.prior, Elementwise)
            index = np.flatnonzero(left if is_whole else left & effect.covered)
            for kind in kinds if index.size else ():
                block = kind.recognise(whole._replace(effect=effect, elements=index))
                if block is not None and self._try_take(block, left):
                    yield block
                    break

    def _try_take(self, block: Block, left: np.ndarray) -> bool:
        """Give a block its elements, if they are ``left`` and its map would be exact."""
        own, uses = ... if block.is_joint else block.index, block.uses()
        if not (left[own].all() and self.dependencies.permits(block.variables, uses)):
            return False
        self.dependencies.add(block.variables, uses, replace=block.is_joint)
        left[own] = False
        return True

    def share_shifts(self) -> None:
        """Centre each effect on what is added to it, such as an intercept.

        Crossed effects would each undo a move of their common addend, so only the one with the
        fewest elements takes it, with those that are nested within that one.
        """
        graph, dependencies, mapped = self._graph, self.dependencies, self.blocks.keys()
        each = (x for found in self.blocks.values() for x in found if not x.is_joint)
        by_size = sorted(each, key=lambda x: x.index.size)
        taken: dict[Block, list[TensorVariable]] = {block: [] for block in by_size}
        for block in reversed(by_size):  # a coarser effect is the centre of a finer one
            for _, shift in block.effect.shifts:
                if graph.needs([shift]) & mapped and dependencies.try_add(block.variable, [shift]):
                    taken[block].append(shift)
        takers: dict[TensorVariable, TensorVariable] = {}
        for block in by_size:
            variable = block.variable
            for addend, shift in block.effect.shifts:
                needed, taker = graph.needs([shift]), takers.get(addend, variable)
                nested = taker is variable or taker in dependencies.ancestors(variable)
                unmapped = needed and not needed & mapped
                if unmapped and nested and dependencies.try_add(variable, [shift]):
                    takers.setdefault(addend, variable)
                    taken[block].append(shift)
        for block, shifts in taken.items():
            block.shift = pt.add(*shifts, 0.0) if shifts else None

    def weigh_by_noise(self) -> None:
        """Let pseudo-observations follow the noise, where one likelihood of one scale sees them."""
        parents = self.dependencies.ancestors(*self.blocks)
        for variable, own in self.blocks.items():
            if variable not in parents and not own[0].is_joint:
                noise = noise_of(self._graph, self._graph.readers(variable))
                if noise is not None and self.dependencies.try_add(variable, [noise]):
                    for block in own:
                        block.weight = noise**-2

    def link_to_means(self, variables: list[TensorVariable]) -> dict[TensorVariable, list[Link]]:
        """Let each block inform one of the variables that it is centred on, from the bottom up."""
        blocks, dependencies, means = self.blocks, self.dependencies, self._means(variables)
        links: dict[TensorVariable, list[Link]] = {}
        for variable in sorted(blocks, key=lambda x: -len(dependencies.ancestors(x))):
            for child in (x for x in blocks[variable] if isinstance(x, Child)):
                for parent, link in candidate_links(self._graph, child, means):
                    if dependencies.try_add(parent, link):
                        links.setdefault(parent, []).append(link)
                        for block in means[parent]:
                            block.links.append(link)
                        break
        return links

    def _means(self, variables: list[TensorVariable]) -> _Blocks:
        """Return the variables that may take messages, each with any blocks that it has."""
        later = [x.__name__ for x in KINDS if x.tried_in is Pass.PARENTS and x.takes_messages]
        too_deep, means = self._too_deep() if self._only is None else set(), {}
        for variable in (x for x in variables if x not in too_deep):
            own = self.blocks.get(variable, [])
            if self._is_wanted(variable, *([own[0].kind + AS_MEAN] if own else later)):
                means[variable] = own
        return means

    def _too_deep(self) -> set[TensorVariable]:
        """Return the means that lie far down a chain of variables, such as a loop makes."""
        deep = set(self.blocks)
        for _ in range(_DEEPEST_MEAN):
            deep = {x for x in deep if not deep.isdisjoint(self.dependencies.ancestors(x))}
        if found := deep & self.dependencies.ancestors(*deep):
            _log.info(
                "%d variables lie below %d or more levels of a hierarchy, so their maps do not "
                "follow the variables that are centred on them.",
                len(found),
                _DEEPEST_MEAN,
            )
        return found
