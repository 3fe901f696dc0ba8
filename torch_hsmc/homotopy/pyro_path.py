"""An ordinary Pyro model, read as a prior and a likelihood of its latent sites."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.distributions import ImproperUniform
from pyro.distributions.torch_distribution import MaskedDistribution
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from ..core.tree import Tree, select, stack
from ..laws.coordinates import extent
from ..laws.densities import log_prob, log_prob_of_state
from ..laws.drawing import Frame, sample
from ..laws.parts import frame_of, is_deterministic, resolve
from ..laws.switches import unvalidated
from ..moves.target import Point

Values = dict[str, Tensor]

_EXAMPLES = 4
_BY_HAND = "Or write the joint density yourself: TemperedPath(base, log_target=...)."


class Site(NamedTuple):
    """A sample statement. ``mask`` and ``scale`` broadcast with the log-density of ``law``."""

    law: Distribution
    value: Tensor
    observed: bool
    mask: Tensor | None
    scale: Tensor | float

    @property
    def free(self) -> bool:
        """Whether it is latent and random."""
        return not self.observed and not is_deterministic(self.law)

    @property
    def whole(self) -> Distribution:
        """Its law, with its plates as part of one event."""
        batch = self.value.shape[: self.value.dim() - len(self.law.event_shape)]
        law = self.law if batch == self.law.batch_shape else self.law.expand(batch)
        return Independent(law, len(batch))

    def hidden(self) -> Tensor:
        """Where ``value`` is masked out."""
        assert self.mask is not None
        return ~self.mask.reshape(self.mask.shape + (1,) * len(self.law.event_shape))

    def log_terms(self) -> Tensor:
        """The log-density of each element, with no mask and no scale."""
        value = self.value
        if self.observed and self.mask is not None and value.is_floating_point():
            # Masking the result alone would leave the NaN of a gap in the gradient.
            value = torch.where(self.hidden() & value.isnan(), 0.0, value)
        return (log_prob_of_state if self.free else log_prob)(self.law, value)

    def total(self, log_terms: Tensor) -> Tensor:
        """The sum of ``log_terms`` where they are not masked out."""
        return (log_terms if self.mask is None else torch.where(self.mask, log_terms, 0.0)).sum()


class PyroProgram:
    """The model is run under ``vmap``, so it need not be written to broadcast over particles.

    The base is the law that the model draws from, which knows nothing of masks and scales. So a
    latent site with the scale s adds (s − 1)·log p to the gain, and a masked one, on which
    nothing may depend, keeps its prior and integrates to 1.

    Attributes:
        latent: The names of the latent sites. A ``Delta`` among them is computed, not moved.
        example: The values of all sites in one run, which show the device and the precision.
    """

    def __init__(
        self, model: Callable[..., Tree], args: tuple[object, ...], kwargs: dict[str, object]
    ) -> None:
        self.model, self.args, self.kwargs = model, args, kwargs
        with unvalidated(), torch.no_grad():
            runs = [self._trace({}) for _ in range(_EXAMPLES)]
            first = runs[0]
            self.names, self.free = set(first), [name for name in first if first[name].free]
            self.latent = [name for name in first if not first[name].observed]
            if not self.free or len(self.free) == len(first):
                raise ValueError(
                    "The Pyro model needs a latent site, and a site with obs= or a pyro.factor. "
                    "Pass its data: TemperedPath.from_pyro(model, data)."
                )
            self.example = [site.value.detach() for site in first.values()]
            self.domain(stack([self._values(self._checked(run)) for run in runs]))

    def draw(self, frame: Frame) -> Values:
        """Draws ``(N, ...)`` of the latent sites from the prior."""

        def once(_: Tensor) -> Values:
            values = self._values(self._checked(self._trace({}, frame.dtype)))
            return {n: v.to(frame.dtype) if v.is_floating_point() else v for n, v in values.items()}

        self._trace({})  # A pyro.param that is not yet stored must not be made under vmap.
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                return torch.func.vmap(once, randomness="different")(frame.zeros())
        except RuntimeError:
            # Some samplers, such as the Dirichlet's, have no rule under vmap.
            return stack([once(each) for each in frame.zeros()])

    def domain(self, state: Values) -> dict[str, Distribution]:
        """Where each random site can lie. ``state`` has draws, on which the model is checked."""
        moving = set()

        def inspect(sites: dict[str, Site]) -> dict[str, Tree]:
            free = {name: sites[name] for name in self.free}
            for name, site in free.items():
                if _varies(extent(site.whole, bounds_move=False).support):
                    moving.add(name)
            masked = {name: site for name, site in free.items() if site.mask is not None}
            hidden = {n: site.hidden().expand(site.value.shape) for n, site in masked.items()}
            return {"hidden": hidden, "log_joint": _log_joint(sites)}

        found = self._map(inspect, state)
        if not found["log_joint"].is_meta:
            self._require_proper(state, found["log_joint"], found["hidden"])
        sites = self._trace({name: state[name][0] for name in self.free})
        return {name: extent(sites[name].whole, bounds_move=name in moving) for name in self.free}

    def evaluate(self, state: Values, dtype: torch.dtype) -> Point:
        """The point at ``state``, which holds the latent sites."""

        def once(sites: dict[str, Site]) -> tuple[Values, Tensor, Tensor]:
            base, gain = [], []
            for site in sites.values():
                terms = site.log_terms()
                if not site.free:
                    gain.append(site.total(site.scale * terms))
                    continue
                base.append(terms.sum())
                if isinstance(site.scale, Tensor) or site.scale != 1:
                    gain.append(site.total((site.scale - 1) * terms))
            computed = {name: sites[name].value for name in self.latent if name not in self.free}
            return computed, sum(base[1:], base[0]), sum(gain[1:], gain[0])

        computed, log_base, log_gain = self._map(once, state)
        log_base = log_base.to(dtype)
        log_gain = log_gain.to(dtype).masked_fill(log_base.isnan(), math.nan)
        log_gain = log_gain.masked_fill(log_base.isneginf(), -math.inf)
        state = {**state, **{name: value.to(state[name]) for name, value in computed.items()}}
        return Point(state, log_base, log_gain)

    def _require_proper(self, state: Values, log_joint: Tensor, hidden: Values) -> None:
        """Refuse a joint density that is random, or that depends on a value with no prior."""

        def same_at(other: Values) -> bool:
            return torch.allclose(self._map(_log_joint, other), log_joint, 0, 0, equal_nan=True)

        if not same_at(state):
            raise ValueError(
                "The Pyro model draws random numbers outside pyro.sample, so it has no density. "
                "Give every draw a site of its own."
            )
        for name, where in hidden.items():
            if not same_at({**state, name: select(where, state[name].roll(1, 0), state[name])}):
                raise ValueError(
                    f"The latent site {name!r} is masked, yet other sites depend on it. Its prior "
                    "is then flat and improper, which leaves the evidence undefined. Take the mask "
                    f"off, or mask what depends on it too. {_BY_HAND}"
                )

    def _map(self, function: Callable[[dict[str, Site]], Tree], state: Values) -> Tree:
        """``function`` of the sites, for each particle of ``state``."""

        def once(values: Values) -> Tree:
            return function(self._checked(self._trace(values)))

        with _explaining_branches():
            # Random numbers are let through for pyro.param's first value, which is then unused.
            return torch.func.vmap(once, randomness="same")({n: state[n] for n in self.free})

    def _values(self, sites: dict[str, Site]) -> Values:
        return {name: sites[name].value for name in self.latent}

    def _checked(self, sites: dict[str, Site]) -> dict[str, Site]:
        if odd := sorted(self.names ^ set(sites)):
            raise ValueError(
                f"The sites {odd} exist in only some runs of the Pyro model. Sample them in every "
                "run, and choose between values with torch.where or poutine.mask."
            )
        return sites

    def _trace(self, values: Values, dtype: torch.dtype = torch.float32) -> dict[str, Site]:
        with poutine.block(hide_types=["sample", "observe"]), _Recorder(values, dtype) as recorder:
            self.model(*self.args, **self.kwargs)
        return recorder.sites


class _Recorder(Messenger):
    """Gives latent sites their ``values``, or draws in at least ``dtype``; keeps every site."""

    def __init__(self, values: Values, dtype: torch.dtype) -> None:
        super().__init__()
        self.values, self.dtype, self.sites = values, dtype, dict[str, Site]()

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"] or site_is_subsample(msg):
            return
        if isinstance(_site(msg).law, ImproperUniform):
            raise ValueError(
                f"The latent site {msg['name']!r} is an ImproperUniform, which cannot be drawn "
                f"from and leaves the evidence undefined. Give it a proper prior. {_BY_HAND}"
            )
        if msg["name"] in self.values:
            msg["value"] = self.values[msg["name"]]
        elif msg["value"] is None and isinstance(msg["fn"], Distribution):
            own = frame_of(msg["fn"])
            frame = Frame(own.shape[1:], own.device, torch.promote_types(own.dtype, self.dtype))
            if not is_deterministic(msg["fn"]):
                msg["value"] = sample(resolve(msg["fn"], {}, frame), frame)[0]

    def _pyro_post_sample(self, msg: Any) -> None:
        name = msg["name"]
        if site_is_subsample(msg):
            if len(msg["value"]) < msg["fn"].size:
                raise ValueError(f"The plate {name!r} subsamples. The evidence needs all the data.")
        elif name in self.sites:
            raise ValueError(f"The Pyro model has two sites named {name!r}. Rename one.")
        else:
            self.sites[name] = _site(msg)


def _site(message: Any) -> Site:
    """A site, with the masks of its distribution and of its handlers joined."""
    law, scale, masks = message["fn"], message["scale"], [message["mask"]]
    while isinstance(law, (Independent, MaskedDistribution)):
        if isinstance(law, MaskedDistribution):
            masks.append(law._mask)
        else:
            wider = (..., *(None,) * law.reinterpreted_batch_ndims)
            scale, *masks = (x[wider] if isinstance(x, Tensor) else x for x in (scale, *masks))
        law = law.base_dist
    value, mask = message["value"], None
    if value is not None:
        value = torch.as_tensor(value)
        for each in masks:
            if each is not None and each is not True:
                each = torch.as_tensor(each, device=value.device)
                mask = each if mask is None else mask & each
    return Site(law, value, message["is_observed"], mask, scale)


def _log_joint(sites: dict[str, Site]) -> Tensor:
    first, *rest = (site.total(site.scale * site.log_terms()) for site in sites.values())
    return sum(rest, first)


def _varies(support: object) -> bool:
    """Whether a support was computed from a latent value, which under ``vmap`` is batched."""
    if isinstance(support, Tensor):
        return torch.func.debug_unwrap(support) is not support
    if isinstance(support, (list, tuple)):
        return any(map(_varies, support))
    return isinstance(support, constraints.Constraint) and _varies(list(vars(support).values()))


@contextlib.contextmanager
def _explaining_branches() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if "data-dependent control flow" not in str(error) and ".item()" not in str(error):
            raise
        raise ValueError(
            "The Pyro model branches on a latent value, or makes a Python number of it. Sample "
            "every site in every run, and choose between values with torch.where or poutine.mask."
        ) from error
