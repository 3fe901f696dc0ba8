// Elementary functions of packs, within a few units in the last place, with C's special values.
//
// Each reduces its argument to a short interval, and sums as much of the Taylor series as the type
// can hold. Rare arguments go to the C library, a lane at a time.
#pragma once

#include "pack.h"

extern "C" double lgamma_r(double, int*) noexcept;

namespace hsmc {

constexpr double PI = 3.14159265358979323846, LOG_TWO = 0.69314718055994530942;
constexpr double HALF_LOG_TWO_PI = 0.91893853320467274178;
constexpr double INF = __builtin_inf(), NOT_A_NUMBER = __builtin_nan("");

template <class T>
struct Format {
  static constexpr bool WIDE = sizeof(T) == 8;
  static constexpr int MANTISSA = WIDE ? 52 : 23, BIAS = WIDE ? 1023 : 127;
  // Every float from WHOLE on is an integer. Adding SHIFT puts a small one in the last bits.
  static constexpr T WHOLE = T(1LL << MANTISSA), SHIFT = T(1.5) * WHOLE;
  static constexpr T TINY = T(WIDE ? __DBL_MIN__ : __FLT_MIN__);
  // log 2 in two pieces, of which the first times any exponent is exact.
  static constexpr T LOG_TWO_HIGH = T(WIDE ? 0x1.62e42feep-1 : 0x1.62e4p-1);
  static constexpr T LOG_TWO_LOW = T(WIDE ? 0x1.a39ef35793c76p-33 : LOG_TWO - 0x1.62e4p-1);
};

constexpr double factorial(int n) { return n < 2 ? 1 : n * factorial(n - 1); }

// Σ term(k)·x^(k − FIRST) for k from FIRST to LAST, by Horner's rule.
template <double (*term)(int), int FIRST, int LAST, class T>
HSMC_INLINE Pack<T> series(Pack<T> x) {
  constexpr T coefficient = T(term(FIRST));
  if constexpr (FIRST == LAST) {
    return coefficient;
  } else {
    return multiply_add(series<term, FIRST + 1, LAST>(x), x, coefficient);
  }
}
constexpr double exp_term(int k) { return 1 / factorial(k); }
constexpr double atanh_term(int k) { return 1.0 / (2 * k + 1); }
constexpr double sin_term(int k) { return 1 / factorial(2 * k + 1); }
constexpr double cos_term(int k) { return 1 / factorial(2 * k); }
constexpr double stirling_term(int k) {
  constexpr double TERMS[] = {1. / 12,   -1. / 360,      1. / 1260, -1. / 1680,
                              1. / 1188, -691. / 360360, 1. / 156,  -3617. / 122400};
  return TERMS[k];
}

template <class T>
HSMC_INLINE Mask<T> sign_bit(Pack<T> x) {
  return same_bits<Bits<T>>(x) & reinterpret<Bits<T>>(T(-0.0));
}
template <class T>
HSMC_INLINE Pack<T> negated_by(Pack<T> x, Mask<T> sign) {
  return same_bits<T>(same_bits<Bits<T>>(x) ^ sign);
}
template <class T>
HSMC_INLINE Pack<T> abs(Pack<T> x) {
  return negated_by(x, sign_bit(x));
}
template <class T>
HSMC_INLINE Pack<T> copysign(Pack<T> x, Pack<T> sign) {
  return negated_by(abs(x), sign_bit(sign));
}

// To the nearest integer, and halves to the even one.
template <class T>
HSMC_INLINE Pack<T> round(Pack<T> x) {
  constexpr T WHOLE = Format<T>::WHOLE;
  return where(abs(x) < WHOLE, negated_by((abs(x) + WHOLE) - WHOLE, sign_bit(x)), x);
}
template <class T>
HSMC_INLINE Pack<T> floor(Pack<T> x) {
  const Pack<T> nearest = round(x);
  return where(nearest > x, nearest - 1, nearest);
}
template <class T>
HSMC_INLINE Pack<T> trunc(Pack<T> x) {
  return negated_by(floor(abs(x)), sign_bit(x));
}

template <class T>
inline Pack<T> fmod(Pack<T> a, Pack<T> b) {
  const Pack<T> times = floor(abs(a) / abs(b)), rest = multiply_add(-times, abs(b), abs(a));
  if (FUSES && !any(~((times < Format<T>::WHOLE) & (rest >= 0) & (rest < abs(b))))) {
    return negated_by(rest, sign_bit(a));
  }
  return by_lane([](double x, double y) { return __builtin_fmod(x, y); }, a, b);
}

// 2^k, for a whole k at which that is a normal number.
template <class T>
HSMC_INLINE Pack<T> power_of_two(Pack<T> k) {
  using F = Format<T>;
  return same_bits<T>(same_bits<Bits<T>>(k + (F::SHIFT + F::BIAS)) << F::MANTISSA);
}

// eˣ − 1, for |x| up to log(2) / 2.
template <class T>
HSMC_INLINE Pack<T> small_expm1(Pack<T> x) {
  return multiply_add(series<exp_term, 2, Format<T>::WIDE ? 13 : 7>(x), x * x, x);
}

// eˣ = 2^k·(what it gives), for the whole k that it sets.
template <class T>
HSMC_INLINE Pack<T> reduced_exp(Pack<T> x, Pack<T>& k) {
  using F = Format<T>;
  k = multiply_add(x, T(1 / LOG_TWO), F::SHIFT) - F::SHIFT;
  return small_expm1(multiply_add(k, -F::LOG_TWO_LOW, multiply_add(k, -F::LOG_TWO_HIGH, x))) + 1;
}

// eˣ, where that is a normal number or NaN.
template <class T>
HSMC_INLINE Pack<T> plain_exp(Pack<T> x) {
  Pack<T> k;
  const Pack<T> rest = reduced_exp(x, k);
  return rest * power_of_two(k);
}

template <class T>
inline Pack<T> exp(Pack<T> x) {
  using F = Format<T>;
  if (!any(abs(x) > 80)) return plain_exp(x);
  Pack<T> k;
  const Pack<T> rest =
      reduced_exp(at_most(at_least(x, F::WIDE ? -746 : -105), F::WIDE ? 710 : 89), k);
  // In two factors, so that the result can overflow or be subnormal.
  const Pack<T> first = multiply_add(k, T(0.5), F::SHIFT) - F::SHIFT;
  return rest * power_of_two(first) * power_of_two(k - first);
}

template <class T>
inline Pack<T> expm1(Pack<T> x) {
  const Mask<T> far = ~(abs(x) < T(LOG_TWO / 2));
  return any(far) ? where(far, exp(x) - 1, small_expm1(x)) : small_expm1(x);
}

// log(x / 2^scaled), for a normal x above 0: with x = m·2^e, log m = 2·atanh((m − 1) / (m + 1)).
template <class T>
HSMC_INLINE Pack<T> plain_log(Pack<T> x, Operand<T> scaled = 0) {
  using F = Format<T>;
  const Mask<T> bits = same_bits<Bits<T>>(x);
  const Mask<T> e = (bits - reinterpret<Bits<T>>(T(0.70710678118654752))) >> F::MANTISSA;
  const Pack<T> m = same_bits<T>(bits - (e << F::MANTISSA));
  const Pack<T> k = same_bits<T>(e + reinterpret<Bits<T>>(F::SHIFT)) - F::SHIFT - scaled;
  const Pack<T> s = (m - 1) / (m + 1);
  const Pack<T> rest = (s + s) * series<atanh_term, 0, F::WIDE ? 10 : 4>(s * s);
  return multiply_add(k, F::LOG_TWO_HIGH, multiply_add(k, F::LOG_TWO_LOW, rest));
}

template <class T>
__attribute__((noinline)) Pack<T> rare_log(Pack<T> x) {
  using F = Format<T>;
  const Mask<T> small = x < F::TINY;
  const Pack<T> scaled = where(small, Pack<T>(F::MANTISSA), 0);
  const Pack<T> found = where(x < T(INF), plain_log(where(small, x * F::WHOLE, x), scaled), x);
  return where(x <= 0, where(x == 0, Pack<T>(T(-INF)), T(NOT_A_NUMBER)), found);
}

template <class T>
HSMC_INLINE Pack<T> log(Pack<T> x) {
  const bool rare = any((x < Format<T>::TINY) | ~(x < T(INF)));
  return __builtin_expect(rare, 0) ? rare_log(x) : plain_log(x);
}

// log(grown), for grown = eˣ. Models often exponentiate a scale or a rate, and laws take its log.
template <class T>
HSMC_INLINE Pack<T> log_of_exp(Pack<T> grown, Pack<T> x) {
  const Mask<T> far = ~(abs(x) < 80);
  return __builtin_expect(any(far), 0) ? where(far, log(grown), x) : x;
}

template <class T>
inline Pack<T> log1p(Pack<T> x) {
  const Pack<T> sum = x + 1, lost = (x - (sum - 1)) / sum;
  return log(sum) + where(lost == lost, lost, 0);
}

template <class T>
inline Pack<T> tanh(Pack<T> x) {
  const Pack<T> grown = expm1(2 * at_most(abs(x), 20));
  return negated_by(grown / (grown + 2), sign_bit(x));
}

template <class T>
inline Pack<T> pow(Pack<T> a, Pack<T> b) {
  if (any((sign_bit(a) != 0) | (b == 0) | ~(abs(b) < T(INF)))) {
    return by_lane([](double x, double y) { return __builtin_pow(x, y); }, a, b);
  }
  return convert<T>(exp(convert<double>(b) * log(convert<double>(a))));
}

// sin(rest + quarters·π/2), for |rest| up to π/4.
template <class T>
HSMC_INLINE Pack<T> turned_sin(Pack<T> rest, Mask<T> quarters) {
  constexpr int LAST = Format<T>::WIDE ? 8 : 4;
  const Pack<T> z = -(rest * rest), sine = rest * series<sin_term, 0, LAST>(z);
  const Pack<T> found = where((quarters & 1) == 0, sine, series<cos_term, 0, LAST + 1>(z));
  return negated_by(found, (quarters & 2) << (8 * sizeof(T) - 2));
}

// sin(x + quarters·π/2). The reduction takes π/2 in three pieces, in float64.
template <class T>
inline Pack<T> shifted_sin(Pack<T> x, int quarters) {
  if (any(~(abs(x) < 1e6f))) {
    const auto exact = [](double a, double q) { return q ? __builtin_cos(a) : __builtin_sin(a); };
    return by_lane(exact, x, T(quarters));
  }
  constexpr double SHIFT = Format<double>::SHIFT;
  const F64 shifted = multiply_add(convert<double>(x), 2 / PI, SHIFT), k = shifted - SHIFT;
  F64 rest = multiply_add(k, -0x1.921fb544p0, convert<double>(x));
  rest = multiply_add(k, -0x1.3198a2e037073p-69, multiply_add(k, -0x1.0b4611a6p-34, rest));
  return turned_sin(convert<T>(rest), convert<Bits<T>>(same_bits<i64>(shifted)) + quarters);
}
template <class T>
HSMC_INLINE Pack<T> sin(Pack<T> x) {
  return shifted_sin(x, 0);
}
template <class T>
HSMC_INLINE Pack<T> cos(Pack<T> x) {
  return shifted_sin(x, 1);
}

template <class T>
inline Pack<T> atan2(Pack<T> y, Pack<T> x) {
  const Mask<T> steep = abs(y) > abs(x);
  const Pack<T> ratio = where(steep, abs(x), abs(y)) / where(steep, abs(y), abs(x));
  if (any(ratio != ratio)) {
    return by_lane([](double a, double b) { return __builtin_atan2(a, b); }, y, x);
  }
  const Mask<T> turned = ratio > T(0.41421356237309505);  // tan(π/8)
  const Pack<T> z = where(turned, (ratio - 1) / (ratio + 1), ratio);
  Pack<T> angle = z * series<atanh_term, 0, Format<T>::WIDE ? 20 : 8>(-(z * z));
  angle = where(turned, angle + T(PI / 4), angle);
  angle = where(steep, T(PI / 2) - angle, angle);
  return negated_by(where(sign_bit(x) != 0, T(PI) - angle, angle), sign_bit(y));
}

// log Γ(x) less Stirling's (x − ½)·log x − x + ½·log 2π, for x from 8 on.
HSMC_INLINE F64 stirling_tail(F64 x) {
  const F64 inverse = 1 / x;
  return inverse * series<stirling_term, 0, 7>(inverse * inverse);
}

inline F64 wide_lgamma(F64 x) {
  if (any(~((x >= 1e-300) & (x < 1e300)))) {
    const auto exact = [](double a, double) {
      int sign;
      return lgamma_r(a, &sign);
    };
    return by_lane(exact, x, 0);
  }
  const I64 small = x < 8;
  const F64 z = where(small, x + 8, x);
  const F64 found = (z - 0.5) * plain_log(z) - z + HALF_LOG_TWO_PI + stirling_tail(z);
  if (!any(small)) return found;
  const F64 ends = x * (x + 7);  // Γ(x + 8) / Γ(x), with its factors taken in pairs.
  const F64 rising = where(small, ends * (ends + 6) * ((ends + 10) * (ends + 12)), 1);
  return where((x == 1) | (x == 2), F64(0), found - plain_log(rising));
}
template <class T>
HSMC_INLINE Pack<T> lgamma(Pack<T> x) {
  return convert<T>(wide_lgamma(convert<double>(x)));
}

// ψ(x) = ψ(x + 8) − Σ 1/(x + k), by the derivative of Stirling's series. Below 0 it is reflected.
constexpr double digamma_term(int k) { return (2 * k + 1) * stirling_term(k); }
inline F64 wide_digamma(F64 x) {
  const I64 negative = x < 0;
  const F64 size = where(negative, 1 - x, x), z = size + 8, square = 1 / (z * z);
  F64 found = log(z) - 0.5 / z - square * series<digamma_term, 0, 7>(square);
  for (double k = 1; k < 8; ++k) found = found - 1 / (size + k);
  found = found - 1 / size;
  if (!any(negative)) return found;
  const F64 turn = PI * (x - round(x));
  return where(negative, where(turn == 0, F64(NOT_A_NUMBER), found - PI * cos(turn) / sin(turn)),
               found);
}
template <class T>
HSMC_INLINE Pack<T> digamma(Pack<T> x) {
  return convert<T>(wide_digamma(convert<double>(x)));
}

// Newton's method on erf, or on log erfc in the tails, from Winitzki's approximation.
inline double scalar_erfinv(double y) {
  const double size = __builtin_fabs(y);
  if (!(size < 1)) return size == 1 ? y * INF : NOT_A_NUMBER;
  const double spread = __builtin_log1p(-size * size), middle = 2 / (PI * 0.147) + spread / 2;
  double x = __builtin_sqrt(__builtin_sqrt(middle * middle - spread / 0.147) - middle);
  if (size < 0.5) x = size;
  for (int round = 0; round < 4; ++round) {
    const double slope = 2 / __builtin_sqrt(PI) * __builtin_exp(-x * x), rest = __builtin_erfc(x);
    x += (size < 0.5 ? size - __builtin_erf(x) : rest * __builtin_log(rest / (1 - size))) / slope;
  }
  return __builtin_copysign(x, y);
}

#define HSMC_BY_LANE(name, scalar)                                       \
  template <class T>                                                     \
  Pack<T> name(Pack<T> x) {                                              \
    return by_lane([](double a, double) { return scalar(a); }, x, T(0)); \
  }
HSMC_BY_LANE(erf, __builtin_erf)
HSMC_BY_LANE(erfc, __builtin_erfc)
HSMC_BY_LANE(erfinv, scalar_erfinv)
#undef HSMC_BY_LANE

}  // namespace hsmc
