// The two couplings of torch_hsmc.multilevel.coupling, which resample a pair of clouds together.
#pragma once

#include "resampling.h"
#include "team.h"

namespace hsmc {

// `levels` has room for `size` + LANES numbers.
template <class Real>
void couple_maximally(const Real* w, const Real* v, i64 size, Stream& stream, double* levels,
                      i32* fine, i32* coarse) {
  double mass[2] = {0, 0}, common = 0;
  for (i64 i = 0; i < size; ++i) mass[0] += w[i], mass[1] += v[i];
  const double to_w = 1 / mass[0], to_v = 1 / mass[1];
  const auto shared = [&](i64 i) { return lesser(w[i] * to_w, v[i] * to_v); };
  const auto own = [&](i64 i) { return w[i] * to_w - shared(i); };
  const auto other = [&](i64 i) { return v[i] * to_v - shared(i); };
  double rests[2] = {0, 0};
  for (i64 i = 0; i < size; ++i) common += shared(i), rests[0] += own(i), rests[1] += other(i);

  // The pairs that part come last. Their members are independent once one side is shuffled.
  const double chance = rests[0] > 0 && rests[1] > 0 ? rests[0] / (rests[0] + common) : 0;
  const i64 apart = i64(binomial(stream, double(size), chance).part[0][0]), kept = size - apart;
  draw_sorted(shared, common, size, kept, stream, levels, fine);
  __builtin_memcpy(coarse, fine, kept * sizeof(i32));
  draw_sorted(own, rests[0], size, apart, stream, levels, fine + kept);
  draw_sorted(other, rests[1], size, apart, stream, levels, coarse + kept);
  for (i64 j = 0; j < apart; j += LANES) stream.uniform<double>().store(levels, j);
  for (i64 j = 1; j < apart; ++j) {
    i32 &a = coarse[kept + j], &b = coarse[kept + i64(levels[j] * (j + 1))];
    const i32 held = a;
    a = b, b = held;
  }
}

// Sorts the particles of a scalar state, by radix.
template <class Real>
class Ranking {
 public:
  Ranking(i64 size, bool& failed) : size_(size), items_(2 * size, failed) {}

  // Invert the CDF of the sorted particles at (j + uniform) / N.
  void quantiles(const Real* x, const Real* weights, double uniform, i32* ancestors) {
    const Item* sorted = sort(x);
    double mass = 0, reached = 0;
    i64 last = 0;
    for (i64 k = 0; k < size_; ++k) mass += weights[k];
    __builtin_memset(ancestors, 0, size_ * sizeof(i32));
    for (i64 k = 0; k < size_; ++k) {
      const i64 slot = i64(reached * (size_ / mass) + (1 - uniform));
      const Real weight = weights[sorted[k].index];
      if (slot < size_ && weight > 0) ancestors[slot] = i32(k);
      reached += weight;
    }
    for (i64 j = 0; j < size_; ++j) {
      last = greater<i64>(last, ancestors[j]);
      ancestors[j] = sorted[last].index;
    }
  }

 private:
  struct Item {
    Bits<Real> key;
    i32 index;
  };

  const Item* sort(const Real* x) {
    constexpr int WIDTH = 8 * sizeof(Real), DIGIT = 11, BINS = 1 << DIGIT;
    Item *from = items_.data(), *to = from + size_;
    for (i64 i = 0; i < size_; ++i) {
      // As unsigned numbers these rise with the floats.
      const auto bits = reinterpret<Bits<Real>>(x[i]);
      from[i] = {bits < 0 ? ~bits : bits ^ reinterpret<Bits<Real>>(Real(-0.0)), i32(i)};
    }
    for (int shift = 0; shift < WIDTH; shift += DIGIT) {
      const int mask = (1 << lesser(DIGIT, WIDTH - shift)) - 1;
      i32 starts[BINS + 1] = {};
      for (i64 i = 0; i < size_; ++i) ++starts[1 + (from[i].key >> shift & mask)];
      for (int bin = 1; bin < BINS; ++bin) starts[bin] += starts[bin - 1];
      for (i64 i = 0; i < size_; ++i) to[starts[from[i].key >> shift & mask]++] = from[i];
      Item* spare = from;
      from = to, to = spare;
    }
    return from;
  }

  const i64 size_;
  Array<Item> items_;
};

}  // namespace hsmc
