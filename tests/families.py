"""An example of every torch and Pyro distribution, with SciPy's twin where it has one."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from scipy import stats
from torch import distributions as td
from torch import tensor as t


class Family(NamedTuple):
    """`build` makes it in the default dtype, and `refused` names the uses that must raise."""

    build: Any
    scipy: Any = None
    refused: tuple = ()


MOVES = ("move", "sampler")
USES = ("observation", "filter", *MOVES)
COVARIANCE = [[1.0, 0.4], [0.4, 0.8]]


def root():
    return torch.linalg.cholesky(t(COVARIANCE))


def vector():
    return dist.Normal(torch.zeros(1), 1.0).to_event(1)


def gaussian():
    return dist.MultivariateNormal(torch.zeros(1), torch.eye(1))


def chain(kind, noise, *first):
    return kind(*first, noise(), torch.eye(1) / 2, noise(), torch.eye(1), noise(), duration=2)


def mixture(components):
    return dist.MixtureSameFamily(dist.Categorical(t([0.3, 0.7])), components)


def shifted(base, loc, scale):
    return dist.TransformedDistribution(base, [td.AffineTransform(loc, scale)])


def rejector():
    below = lambda x: torch.where(x < 1, 0.0, -math.inf)  # noqa: E731
    return dist.Rejector(dist.Exponential(1.0), below, t(-math.expm1(-1)).log())


NORMAL_2 = stats.multivariate_normal([1, -1], COVARIANCE)
FAMILIES = {
    "AVFMultivariateNormal": Family(
        lambda: dist.AVFMultivariateNormal(t([1.0, -1]), root(), torch.ones(2, 1, 2)), NORMAL_2
    ),
    "AffineBeta": Family(lambda: dist.AffineBeta(0.7, 2.0, -1.0, 3.0), stats.beta(0.7, 2, -1, 3)),
    "AsymmetricLaplace": Family(lambda: dist.AsymmetricLaplace(0.5, 1.0, 2.0)),
    "Bernoulli": Family(lambda: dist.Bernoulli(0.3), stats.bernoulli(0.3)),
    "Beta": Family(lambda: dist.Beta(0.4, 2.0), stats.beta(0.4, 2)),
    "BetaBinomial": Family(lambda: dist.BetaBinomial(2.0, 3.0, 9), stats.betabinom(9, 2, 3)),
    "Binomial": Family(lambda: dist.Binomial(12, 0.3), stats.binom(12, 0.3)),
    "Categorical": Family(lambda: dist.Categorical(t([0.2, 0.4, 0.0, 0.4]))),
    "Cauchy": Family(lambda: dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    "Chi2": Family(lambda: dist.Chi2(3.0), stats.chi2(3)),
    "CoalescentTimes": Family(lambda: dist.CoalescentTimes(t([0.0, -0.3, 0.2])), refused=MOVES),
    "ContinuousBernoulli": Family(lambda: dist.ContinuousBernoulli(0.2)),
    "Dirichlet": Family(lambda: dist.Dirichlet(t([0.5, 2, 1])), stats.dirichlet([0.5, 2, 1])),
    "DirichletMultinomial": Family(
        lambda: dist.DirichletMultinomial(t([0.5, 2, 1]), 6),
        stats.dirichlet_multinomial([0.5, 2, 1], 6),
    ),
    "DiscreteHMM": Family(
        lambda: dist.DiscreteHMM(
            t([0.0, 1]), t([[1.0, 0], [0, 1]]), dist.Normal(t([-1.0, 1]), 1.0), duration=2
        )
    ),
    "Empirical": Family(lambda: dist.Empirical(t([0.0, 1, 3]), t([0.0, -1, 0.5])), refused=MOVES),
    "ExpandedDistribution": Family(
        lambda: dist.ExpandedDistribution(dist.Gamma(2.0, 1.0), (2,)).to_event(1)
    ),
    "Exponential": Family(lambda: dist.Exponential(2.0), stats.expon(0, 0.5)),
    "ExtendedBetaBinomial": Family(
        lambda: dist.ExtendedBetaBinomial(2.0, 3.0, 9), stats.betabinom(9, 2, 3)
    ),
    "ExtendedBinomial": Family(lambda: dist.ExtendedBinomial(12, 0.3), stats.binom(12, 0.3)),
    "FisherSnedecor": Family(lambda: dist.FisherSnedecor(3.0, 5.0), stats.f(3, 5)),
    "FoldedDistribution": Family(
        lambda: dist.FoldedDistribution(dist.Normal(1.0, 1.0)), stats.foldnorm(1)
    ),
    "Gamma": Family(lambda: dist.Gamma(0.6, 2.0), stats.gamma(0.6, 0, 0.5)),
    "GammaPoisson": Family(lambda: dist.GammaPoisson(3.0, 0.5), stats.nbinom(3, 1 / 3)),
    "GaussianHMM": Family(lambda: chain(dist.GaussianHMM, gaussian)),
    "GaussianScaleMixture": Family(
        lambda: dist.GaussianScaleMixture(t([1.0, 2]), t([0.0, 1]), t([0.5, 2]))
    ),
    "GeneralizedPareto": Family(
        lambda: td.GeneralizedPareto(1.0, 2.0, 0.2), stats.genpareto(0.2, 1, 2)
    ),
    "Geometric": Family(lambda: dist.Geometric(0.3), stats.geom(0.3, -1)),
    "Gumbel": Family(lambda: dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    "HalfCauchy": Family(lambda: dist.HalfCauchy(2.0), stats.halfcauchy(0, 2)),
    "HalfNormal": Family(lambda: dist.HalfNormal(2.0), stats.halfnorm(0, 2)),
    "Independent": Family(lambda: dist.Beta(t([0.5, 2]), 1.5).to_event(1)),
    "IndependentHMM": Family(
        lambda: dist.IndependentHMM(chain(dist.GaussianHMM, gaussian).expand((2,)))
    ),
    "InverseGamma": Family(lambda: dist.InverseGamma(3.0, 2.0), stats.invgamma(3, 0, 2)),
    "Kumaraswamy": Family(lambda: dist.Kumaraswamy(0.5, 2.0)),
    "LKJ": Family(lambda: dist.LKJ(3, t(2.0))),
    "LKJCholesky": Family(lambda: dist.LKJCholesky(2, t(2.0))),
    "Laplace": Family(lambda: dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    "LinearHMM": Family(lambda: chain(dist.LinearHMM, vector), refused=(*MOVES, "observation")),
    "LogNormal": Family(lambda: dist.LogNormal(0.0, 0.7), stats.lognorm(0.7)),
    "Logistic": Family(lambda: dist.Logistic(1.0, 2.0), stats.logistic(1, 2)),
    "LogisticNormal": Family(lambda: dist.LogisticNormal(t([0.0, 1]), 1.0)),
    "LowRankMultivariateNormal": Family(
        lambda: dist.LowRankMultivariateNormal(t([1.0, -1]), t([[0.8], [0.5]]), t([0.36, 0.55])),
        NORMAL_2,
    ),
    "MaskedDistribution": Family(
        lambda: dist.Gamma(t([2.0, 3]), 1.0).mask(t([True, False])).to_event(1)
    ),
    "MaskedMixture": Family(
        lambda: dist.MaskedMixture(
            t([True, False]), dist.Gamma(2.0, 1.0), dist.Normal(0.0, 1.0)
        ).to_event(1)
    ),
    "MixtureOfDiagNormals": Family(
        lambda: dist.MixtureOfDiagNormals(t([[0.0, 1], [2, 0]]), torch.ones(2, 2), t([0.0, 1]))
    ),
    "MixtureOfDiagNormalsSharedCovariance": Family(
        lambda: dist.MixtureOfDiagNormalsSharedCovariance(
            t([[0.0, 1], [2, 0]]), t([1.0, 2]), t([0.0, 1])
        )
    ),
    "MixtureSameFamily": Family(lambda: mixture(dist.Uniform(t([0.0, 2]), t([1.0, 4])))),
    "MixtureSameFamily of angles": Family(lambda: mixture(dist.VonMises(t([3.0, -1]), 2.0))),
    "Multinomial": Family(
        lambda: dist.Multinomial(6, t([0.2, 0.3, 0.5])), stats.multinomial(6, [0.2, 0.3, 0.5])
    ),
    "MultivariateNormal": Family(
        lambda: dist.MultivariateNormal(t([1.0, -1]), t(COVARIANCE)), NORMAL_2
    ),
    "MultivariateStudentT": Family(
        lambda: dist.MultivariateStudentT(4.0, t([1.0, -1]), root()),
        stats.multivariate_t([1, -1], COVARIANCE, 4),
    ),
    "NanMaskedMultivariateNormal": Family(
        lambda: dist.NanMaskedMultivariateNormal(t([1.0, -1]), t(COVARIANCE)), NORMAL_2
    ),
    "NanMaskedNormal": Family(lambda: dist.NanMaskedNormal(1.0, 2.0), stats.norm(1, 2)),
    "NegativeBinomial": Family(lambda: dist.NegativeBinomial(3.0, 0.6), stats.nbinom(3, 0.4)),
    "Normal": Family(lambda: dist.Normal(1.0, 2.0), stats.norm(1, 2)),
    "OMTMultivariateNormal": Family(
        lambda: dist.OMTMultivariateNormal(t([1.0, -1]), root()), NORMAL_2
    ),
    "OneHotCategorical": Family(lambda: dist.OneHotCategorical(t([0.2, 0.3, 0.5]))),
    "OneHotCategoricalStraightThrough": Family(
        lambda: dist.OneHotCategoricalStraightThrough(t([0.2, 0.3, 0.5]))
    ),
    "OrderedLogistic": Family(lambda: dist.OrderedLogistic(t(0.3), t([-1.0, 0, 1.5]))),
    "Pareto": Family(lambda: dist.Pareto(2.0, 3.0), stats.pareto(3, 0, 2)),
    "Poisson": Family(lambda: dist.Poisson(4.0), stats.poisson(4)),
    "ProjectedNormal": Family(lambda: dist.ProjectedNormal(t([1.0, 0.5, -1]))),
    "Rejector": Family(rejector, stats.truncexpon(1)),
    "RelaxedBernoulli": Family(lambda: dist.RelaxedBernoulli(t(0.7), t(0.3))),
    "RelaxedBernoulliStraightThrough": Family(
        lambda: dist.RelaxedBernoulliStraightThrough(t(0.7), t(0.3)),
        refused=(*MOVES, "observation"),
    ),
    "RelaxedOneHotCategorical": Family(
        lambda: dist.RelaxedOneHotCategorical(t(1.5), t([0.2, 0.3, 0.5]))
    ),
    "RelaxedOneHotCategoricalStraightThrough": Family(
        lambda: dist.RelaxedOneHotCategoricalStraightThrough(t(0.7), t([0.2, 0.3, 0.5])),
        refused=(*MOVES, "observation"),
    ),
    "SineBivariateVonMises": Family(
        lambda: dist.SineBivariateVonMises(t(3.0), t(-1.0), t(2.0), t(1.5), t(0.5))
    ),
    "SineSkewed": Family(
        lambda: dist.SineSkewed(dist.VonMises(t([3.0]), 1.0).to_event(1), t([0.6]))
    ),
    "SkewLogistic": Family(lambda: dist.SkewLogistic(1.0, 2.0, 3.0), stats.genlogistic(3, 1, 2)),
    "SoftAsymmetricLaplace": Family(lambda: dist.SoftAsymmetricLaplace(0.0, 1.0, 2.0, 0.5)),
    "SoftLaplace": Family(lambda: dist.SoftLaplace(1.0, 2.0), stats.hypsecant(1, 2)),
    "Stable": Family(lambda: dist.Stable(1.5, 0.3)),
    "StudentT": Family(lambda: dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
    "TransformedDistribution": Family(
        lambda: shifted(dist.Gamma(0.7, 1.0), t(1.0), t(2.0)), stats.gamma(0.7, 1, 2)
    ),
    "TransformedDistribution, log-uniform": Family(
        lambda: dist.TransformedDistribution(dist.Uniform(0.0, 2.0), [td.ExpTransform()]),
        stats.loguniform(1, np.exp(2)),
    ),
    "TransformedDistribution, hour of the day": Family(
        lambda: shifted(dist.VonMises(3.0, 1.0), 12.0, 12 / math.pi)
    ),
    "TruncatedPolyaGamma": Family(lambda: dist.TruncatedPolyaGamma(t(0.0)), refused=MOVES),
    "Uniform": Family(lambda: dist.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    "VonMises": Family(lambda: dist.VonMises(3.0, 1.0), stats.vonmises(1, 3)),
    "Weibull": Family(lambda: dist.Weibull(2.0, 0.8), stats.weibull_min(0.8, 0, 2)),
    "Wishart": Family(lambda: dist.Wishart(t(4.0), t(COVARIANCE)), stats.wishart(4, COVARIANCE)),
    "ZeroInflatedDistribution": Family(
        lambda: dist.ZeroInflatedDistribution(dist.HalfNormal(1.0), gate=t(0.3)), refused=MOVES
    ),
    "ZeroInflatedNegativeBinomial": Family(
        lambda: dist.ZeroInflatedNegativeBinomial(t(3.0), probs=t(0.6), gate_logits=t(-1.0))
    ),
    "ZeroInflatedPoisson": Family(lambda: dist.ZeroInflatedPoisson(t(4.0), gate=t(0.3))),
    "GroupedNormalNormal": Family(
        lambda: dist.GroupedNormalNormal(t([0.0]), t([1.0]), t([1.0, 1]), t([0, 0])), refused=USES
    ),
    "OneOneMatching": Family(lambda: dist.OneOneMatching(t([[0.0, 1], [0.5, 0]])), refused=USES),
    "OneTwoMatching": Family(lambda: dist.OneTwoMatching(torch.eye(4, 2)), refused=USES),
    "SpanningTree": Family(lambda: dist.SpanningTree(t([0.0, 1, 0.5])), refused=USES),
}

# These have a density and no sampler: each stands with a value that it could observe.
UNDRAWABLE = {
    "CoalescentTimesWithRate": lambda: (
        dist.CoalescentTimesWithRate(t([1.0, 2, 3]), torch.ones(4)),
        t([0.5, 1.5]),
    ),
    "GammaGaussianHMM": lambda: (
        chain(dist.GammaGaussianHMM, gaussian, dist.Gamma(2.0, 2.0)),
        t([[0.3], [1.0]]),
    ),
    "GaussianMRF": lambda: (
        dist.GaussianMRF(
            gaussian(), *[dist.MultivariateNormal(torch.zeros(2, 2), t(COVARIANCE))] * 2
        ),
        t([[0.3], [1.0]]),
    ),
    "ImproperUniform": lambda: (dist.ImproperUniform(td.constraints.positive, (), ()), t(1.0)),
    "LogNormalNegativeBinomial": lambda: (
        dist.LogNormalNegativeBinomial(t(3.0), t(0.2), t(0.5)),
        t(4.0),
    ),
    "VonMises3D": lambda: (dist.VonMises3D(t([1.0, 0, 2])), t([0.6, 0, 0.8])),
}

NOT_IN_THE_TABLE = {
    **dict.fromkeys(["Distribution", "ExponentialFamily", "TorchDistribution"], "abstract"),
    "Delta": "memory, which has tests of its own",
    "Unit": "has no values",
    "LKJCorrCholesky": "another name for LKJCholesky",
    "StableWithLogProb": "another name for Stable",
}
