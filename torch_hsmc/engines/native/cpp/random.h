// Random draws for a pack of particles.
//
// A rejection sampler tries all lanes at once, until each has accepted. Every sampler ends whatever
// its parameters, and gives NaN where they are invalid.
#pragma once

#include "elementary.h"

namespace hsmc {

// What a stream is a function of. None of it depends on the thread that does the work.
struct Key {
  u64 seed;
  u32 series, block, purpose;
};

// 32 random bits, where no more are needed: SplitMix64 (Steele, Lea and Flood, 2014).
inline u32 one_word(const Key& key) {
  u64 x = key.seed + (u64(key.series) + 1) * 0x9E3779B97F4A7C15;
  x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9;
  x = (x ^ (x >> 27)) * 0x94D049BB133111EB;
  return u32((x ^ (x >> 31)) >> 32);
}

HSMC_INLINE U32 rotated(U32 x, int by) { return (x << by) | (x >> (32 - by)); }

// One xoshiro128++ generator for each lane (Blackman and Vigna, 2021), started by Threefry-4x32-20
// (Salmon, Moraes, Dror and Shaw, 2011) from the key and the lane's number.
class Stream {
 public:
  HSMC_INLINE explicit Stream(const Key& key) {
    constexpr int TURNS[8][2] = {{10, 26}, {11, 21}, {13, 27}, {23, 5},
                                 {6, 20},  {17, 11}, {25, 10}, {18, 20}};
    const u32 low = u32(key.seed), high = u32(key.seed >> 32);
    const u32 words[5] = {low, high, 0, 0, 0x1BD11BDA ^ low ^ high};
    U32 a = same_bits<u32>(lane_numbers()) + low, b = key.block + high;
    U32 c = key.series, d = key.purpose;
#pragma GCC unroll 20
    for (u32 round = 0; round < 20; ++round) {
      a = a + b;
      c = c + d;
      const U32 next = rotated(d, TURNS[round % 8][1]) ^ c;
      d = rotated(b, TURNS[round % 8][0]) ^ a;
      b = next;
      if (round % 4 == 3) {
        const u32 n = round / 4 + 1;
        a = a + words[n % 5];
        b = b + words[(n + 1) % 5];
        c = c + words[(n + 2) % 5];
        d = d + (words[(n + 3) % 5] + n);
      }
    }
    a_ = a, b_ = b, c_ = c, d_ = d;
  }

  HSMC_INLINE U32 bits() {
    const U32 out = rotated(a_ + d_, 7) + a_, shifted = b_ << 9;
    c_ = c_ ^ a_;
    d_ = d_ ^ b_;
    b_ = b_ ^ c_;
    a_ = a_ ^ d_;
    c_ = c_ ^ shifted;
    d_ = rotated(d_, 11);
    return out;
  }

  // From 0 up to, but not including, 1.
  template <class T>
  HSMC_INLINE Pack<T> uniform() {
    if constexpr (sizeof(T) == 4) {
      return convert<float>(same_bits<i32>(bits() >> 8)) * 0x1p-24f;
    } else {
      Pack<u64> words;
      HSMC_EACH_PART(u64) words.part[p] = (Pack<u64>::Part)bits().part[0];
      return same_bits<double>((words >> 12) | reinterpret<u64>(1.0)) - 1;
    }
  }

  // Neither 0 nor 1.
  HSMC_INLINE F64 open_uniform() { return uniform<double>() + 0x1p-53; }

  // The Box–Muller transform gives two, so every other call is free. It reaches 6.7 standard
  // deviations in float32, and 8.6 in float64.
  template <class T>
  HSMC_INLINE Pack<T> normal() {
    Spare<T>& kept = spare(T());
    kept.held = !kept.held;
    if (!kept.held) return kept.value;
    Pack<T> level;
    if constexpr (sizeof(T) == 4) {
      level = multiply_add(convert<float>(same_bits<i32>(bits() >> 1)), 0x1p-31f, 0x1p-32f);
    } else {
      level = open_uniform();
    }
    const Pack<T> radius = sqrt(-2 * plain_log(level)), rest = (uniform<T>() - T(0.5)) * T(PI / 2);
    const Mask<T> quarters = convert<Bits<T>>(same_bits<i32>(bits() >> 30));
    kept.value = radius * turned_sin(rest, quarters + 1);
    return radius * turned_sin(rest, quarters);
  }

 private:
  template <class T>
  struct Spare {
    Pack<T> value = 0;
    bool held = false;
  };
  HSMC_INLINE Spare<float>& spare(float) { return narrow_; }
  HSMC_INLINE Spare<double>& spare(double) { return wide_; }

  U32 a_, b_, c_, d_;
  Spare<float> narrow_;
  Spare<double> wide_;
};

// Below this mean, counts are drawn by inverting their CDF.
constexpr double FEW = 10;

// The first k at which the masses pass a uniform, where mass(k) = mass(k − 1)·(grow / k − shrink).
inline F64 invert_counts(Stream& stream, F64 mass, F64 grow, F64 shrink, F64 most) {
  F64 rest = stream.uniform<double>(), count = 0;
  // Rounding may leave the masses' sum short of 1, so the search also ends where they vanish.
  I64 going = (rest >= mass) & (most > 0);
  for (double k = 1; any(going); ++k) {
    count = where(going, F64(k), count);
    rest = rest - mass;
    mass = mass * (grow * (1 / k) - shrink);
    going = going & (rest >= mass) & (mass > 1e-18) & (most > k);
  }
  return count;
}

// log Γ(a + d) − log Γ(a) − d·log a + stirling_tail(a), in a form that keeps its digits at large a.
inline F64 log_gamma_gain(F64 a, F64 d) {
  const F64 end = a + d, found = (end - 0.5) * log1p(d / a) - d + stirling_tail(end);
  if (!any(end < 4)) return found;
  return where(end < 4, lgamma(end) - (end - 0.5) * log(a) + a - HALF_LOG_TWO_PI, found);
}

// Reference: Hörmann (1993), The transformed rejection method for generating Poisson random
// variables.
inline F64 poisson(Stream& stream, F64 rate) {
  const I64 valid = (rate >= 0) & (rate < 0x1p63), few = valid & (rate < FEW);
  F64 count = NOT_A_NUMBER;  // Also where torch's own count would overflow.
  if (any(few)) {
    const F64 mean = where(few, rate, 0);
    count = where(few, invert_counts(stream, exp(-mean), mean, 0, INF), count);
  }
  I64 waiting = valid & ~few;
  if (!any(waiting)) return count;
  const F64 mean = where(waiting, rate, FEW), root = sqrt(mean), whole = floor(mean);
  const F64 b = 0.931 + 2.53 * root, a = 0.02483 * b - 0.059, sure = 0.9277 - 3.6224 / (b - 2);
  const F64 height = (1.1239 + 1.1328 / (b - 3.4)) * root, fraction = mean - whole;
  do {
    const F64 u = stream.open_uniform() - 0.5, v = stream.open_uniform(), edge = 0.5 - abs(u);
    const F64 offset = floor((2 * a / edge + b) * u + fraction + 0.43);
    I64 accepted = (edge >= 0.07) & (v <= sure);
    const I64 unsure = waiting & ~accepted & (offset >= -whole) & ((edge >= 0.013) | (v <= edge));
    if (any(unsure)) {
      const F64 gain = log_gamma_gain(mean, where(unsure, offset + 1 - fraction, 0));
      const F64 level = log(v * height / (a / (edge * edge) + b));
      accepted = accepted | (unsure & (level <= -gain - HALF_LOG_TWO_PI));
    }
    count = where(waiting & accepted, whole + offset, count);
    waiting = waiting & ~accepted;
  } while (any(waiting));
  return count;
}

// Reference: Hörmann (1993), The generation of binomial random variates.
inline F64 binomial(Stream& stream, F64 trials, F64 chance) {
  // As in torch, a chance beyond 0 or 1 counts as that bound, and fewer than no trials as none.
  const I64 valid = (trials < INF) & (chance == chance), mirrored = chance > 0.5;
  trials = at_least(trials, 0);
  const F64 lesser = at_least(where(mirrored, 1 - chance, chance), 0);
  const I64 few = valid & (trials * lesser < FEW);
  F64 count = NOT_A_NUMBER;
  if (any(few)) {
    const F64 n = where(few, floor(trials), 0), p = where(few, lesser, 0), odds = p / (1 - p);
    count = where(few, invert_counts(stream, exp(n * log1p(-p)), (n + 1) * odds, odds, n), count);
  }
  I64 waiting = valid & ~few;
  if (any(waiting)) {
    const F64 n = where(waiting, trials, 2 * FEW), p = where(waiting, lesser, 0.5);
    const F64 spread = sqrt(n * p * (1 - p)), mode = floor((n + 1) * p),
              centre = n * p - mode + 0.5;
    const F64 b = 1.15 + 2.53 * spread, a = 0.0248 * b + 0.01 * p - 0.0873, inverse = 1 / b;
    const F64 sure = 0.92 - 4.2 * inverse, height = (2.83 + 5.1 * inverse) * spread;
    const F64 below = mode + 1, above = n - mode + 1;
    const F64 tilt = plain_log(p * above / ((1 - p) * below));
    const F64 tails = stirling_tail(below) + stirling_tail(above);
    do {
      const F64 u = stream.open_uniform() - 0.5, v = stream.open_uniform(), edge = 0.5 - abs(u);
      const F64 inverse_edge = 1 / edge, offset = floor((2 * a * inverse_edge + b) * u + centre);
      I64 accepted = (edge >= 0.07) & (v <= sure);
      const I64 unsure = waiting & ~accepted & (offset >= -mode) & (offset <= n - mode);
      if (any(unsure)) {
        const F64 d = where(unsure, offset, 0);
        const F64 ratio = d * tilt + tails - log_gamma_gain(below, d) - log_gamma_gain(above, -d);
        const F64 level = log(v * height / (a * inverse_edge * inverse_edge + b));
        accepted = accepted | (unsure & (level <= ratio));
      }
      count = where(waiting & accepted, mode + offset, count);
      waiting = waiting & ~accepted;
    } while (any(waiting));
  }
  return where(mirrored, trials - count, count);
}

// Reference: Marsaglia and Tsang (2000), A simple method for generating gamma variables.
inline F64 gamma(Stream& stream, F64 shape) {
  I64 waiting = (shape >= 0) & (shape < INF);
  const I64 small = shape < 1;
  const F64 d = where(waiting, where(small, shape + 1, shape), 1) - 1.0 / 3, c = 1 / sqrt(9 * d);
  F64 value = where(shape == INF, shape, NOT_A_NUMBER);
  while (any(waiting)) {
    const F64 x = stream.normal<double>(), u = stream.open_uniform();
    const F64 step = c * x, growth = step * (3 + step * (3 + step));  // (1 + step)³ − 1
    I64 accepted = u < 1 - 0.0331 * (x * x) * (x * x);
    if (any(waiting & ~accepted)) {
      accepted = accepted | (plain_log(u) < 0.5 * x * x + d * (3 * log1p(step) - growth));
    }
    accepted = waiting & accepted & (step > -1);
    value = where(accepted, d * (1 + step) * (1 + step) * (1 + step), value);
    waiting = waiting & ~accepted;
  }
  if (!any(small)) return value;
  return where(small, value * exp(plain_log(stream.open_uniform()) / shape), value);
}

// An angle about 0, by rejection from a wrapped Cauchy. It is written in 1 − cos θ and s = r − 1,
// which keep their digits at any concentration. Reference: Best and Fisher (1979), Efficient
// simulation of the von Mises distribution.
inline F64 von_mises(Stream& stream, F64 concentration) {
  I64 waiting = (concentration > 0) & (concentration < 1e150);
  const F64 kappa = where(waiting, concentration, 1), half_inverse = 0.5 / kappa;
  const F64 s = half_inverse * (1 + half_inverse / (1 + sqrt(1 + half_inverse * half_inverse)));
  F64 value = NOT_A_NUMBER;
  while (any(waiting)) {
    const F64 turn = PI * (stream.open_uniform() - 0.5);
    const F64 rise = sqrt(s) * sin(turn), run = sqrt(s + 2) * cos(turn);  // tan(θ/2) is their ratio
    const F64 c = kappa * (s + 2 * rise * rise / (rise * rise + run * run));
    const I64 accepted = waiting & (log(c / stream.open_uniform()) + 1 >= c);
    value = where(accepted, 2 * atan2(rise, run), value);
    waiting = waiting & ~accepted;
  }
  return value;
}

}  // namespace hsmc
