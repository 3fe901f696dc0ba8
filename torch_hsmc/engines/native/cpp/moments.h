// Weighted means, variances and maxima over the particles of one series.
#pragma once

#include "job.h"
#include "weights.h"

namespace hsmc {

template <class Real>
class Moments {
 public:
  Moments(const Plan& plan, bool& failed)
      : plan_(plan),
        blocks_((plan.particles + BLOCK - 1) / BLOCK),
        sums_(blocks_ * plan.measures(), failed) {}

  // Sum measure m over a block. Its variance is about the block's own mean, so nothing cancels.
  void add(i64 m, const Real* values, const Weights<Real>& weights, i64 first, i64 count) {
    using Reals = Pack<Real>;
    Own& own = sums_[first / BLOCK * plan_.measures() + m];
    const Real* w = &weights.values[first];
    Reals sum = 0, squares = 0;
    if (is_peaked(m)) {
      for (i64 i = 0; i < count; i += LANES) sum = at_least(sum, Reals::load(values, i));
      own.value = largest(sum);
      return;
    }
    for (i64 i = 0; i < count; i += LANES) {
      sum = multiply_add(Reals::load(w, i), Reals::load(values, i), sum);
    }
    const double mass = weights.mass_of(first / BLOCK);
    const Real mean = Real(own.value = total(sum) / (mass > 0 ? mass : 1));
    if (m >= plan_.spread) return;
    for (i64 i = 0; i < count; i += LANES) {
      const Reals gap = Reals::load(values, i) - mean;
      squares = multiply_add(Reals::load(w, i) * gap, gap, squares);
    }
    own.squares = total(squares);
  }

  // Write measure m into `record`, and any variance after all the measures.
  void report(i64 m, const Weights<Real>& weights, Real* record) const {
    const Own* own = &sums_[m];
    const i64 stride = plan_.measures();
    double found = 0, squares = 0;
    for (i64 b = 0; b < blocks_; ++b) {
      const double value = own[b * stride].value;
      found = is_peaked(m) ? greater(found, value) : found + weights.mass_of(b) * value;
    }
    found = is_peaked(m) ? found : found / weights.mass;
    record[m] = Real(found);
    if (m >= plan_.spread) return;
    for (i64 b = 0; b < blocks_; ++b) {
      const double gap = own[b * stride].value - found;
      squares += own[b * stride].squares + weights.mass_of(b) * gap * gap;
    }
    record[stride + m] = Real(squares / weights.mass);
  }

 private:
  struct Own {
    double value, squares;
  };
  bool is_peaked(i64 m) const { return m >= plan_.spread + plan_.averaged; }

  const Plan& plan_;
  const i64 blocks_;
  Array<Own> sums_;
};

}  // namespace hsmc
