// The weights of one series. Each block sums its own, and the blocks are added up in order.
#pragma once

#include "resampling.h"
#include "team.h"

namespace hsmc {

// Far below the peak a weight counts as 0, since subnormal numbers are slow.
template <class Real>
HSMC_INLINE Pack<Real> weight_of(Pack<Real> log_weight) {
  constexpr Real LEAST = sizeof(Real) == 4 ? -80 : -700;
  return where(log_weight < LEAST, Pack<Real>(0), plain_exp(log_weight));
}

template <class Real>
class Weights {
 public:
  using Reals = Pack<Real>;

  // Log-weights are normalised by taking away the one and then the other, as torch_hsmc does.
  struct Normaliser {
    Real peak = 0, log_total = 0;
    Real log_sum() const { return peak + log_total; }
  };

  Weights(i64 size, bool& failed)
      : logs(size + LANES, failed),
        values(size + LANES, failed),
        size_(size),
        blocks_((size + BLOCK - 1) / BLOCK),
        sums_(blocks_, failed) {}

  // The first pass over a block, whose log-weights are new. Lanes past the end get no weight.
  void weigh(i64 first, i64 count) {
    Real* own = &logs[first];
    for (i64 i = count; i % LANES; ++i) own[i] = Real(-INF);
    Reals peaks = Real(-INF), mass = 0;
    for (i64 i = 0; i < count; i += LANES) peaks = at_least(peaks, Reals::load(own, i));
    const Real peak = largest(peaks), shift = peak == -INF ? 0 : peak;
    for (i64 i = 0; i < count; i += LANES) mass = mass + weight_of(Reals::load(own, i) - shift);
    sums_[first / BLOCK].peak = peak, sums_[first / BLOCK].below_peak = total(mass);
  }

  // After the first pass over all blocks.
  void find_normaliser() {
    double peak = -INF, sum = 0;
    for (i64 b = 0; b < blocks_; ++b) peak = greater(peak, sums_[b].peak);
    for (i64 b = 0; b < blocks_; ++b) {
      const Own& own = sums_[b];
      sum += own.below_peak * (own.peak == peak ? 1 : __builtin_exp(own.peak - peak));
    }
    normaliser = {Real(sum == sum ? peak : sum), Real(__builtin_log(sum == 0 ? size_ : sum))};
  }

  // The second pass. A series that has lost all its weight gets equal weights.
  void normalise(i64 first, i64 count) {
    Real *own = &logs[first], *weights = &values[first];
    const bool extinct = normaliser.peak == -INF;
    for (i64 i = 0; extinct && i < count; ++i) own[i] = 0;
    const Real peak = extinct ? 0 : normaliser.peak, log_total = normaliser.log_total;
    Reals sum = 0, squares = 0;
    for (i64 i = 0; i < count; i += LANES) {
      const Reals log_weight = Reals::load(own, i) - peak - log_total;
      const Reals weight = weight_of(log_weight), notable = at_least(weight, Real(1e-18));
      log_weight.store(own, i);
      weight.store(weights, i);
      sum = sum + weight;
      squares = multiply_add(notable, notable, squares);
    }
    sums_[first / BLOCK].mass = total(sum), sums_[first / BLOCK].squares = total(squares);
  }

  // After the second pass over all blocks.
  void add_up() {
    double squares = mass = 0;
    for (i64 b = 0; b < blocks_; ++b) mass += sums_[b].mass, squares += sums_[b].squares;
    ess = mass * mass / squares;
  }

  double mass_of(i64 block) const { return sums_[block].mass; }

  // Where each block's offspring begin, for `systematic`. `offset` is its uniform.
  void find_starts(u32 offset, i64* starts) const {
    double before = 0;
    for (i64 b = 0; b <= blocks_; ++b) {
      starts[b] = offset + i64(before / mass * double(size_ << FRACTION_BITS));
      if (b < blocks_) before += sums_[b].mass;
    }
  }

  Array<Real> logs, values;
  Normaliser normaliser;
  double mass = 0, ess = 0;  // The mass is 1 but for rounding, or NaN after a fault.

 private:
  struct Own {
    double peak, below_peak, mass, squares;
  };

  const i64 size_, blocks_;
  Array<Own> sums_;
};

}  // namespace hsmc
