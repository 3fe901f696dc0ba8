// The four resampling schemes of torch_hsmc.resampling.
#pragma once

#include "random.h"

namespace hsmc {

// Particles that are drawn and summed together. Results depend on it, and not on the threads.
constexpr i64 BLOCK = 512;

enum Scheme : i64 {
  SYSTEMATIC,
  STRATIFIED,
  MULTINOMIAL,
  RESIDUAL,
  MAXIMAL_COUPLING,
  SORTED_COUPLING
};

template <class T>
constexpr T lesser(T a, T b) {
  return a < b ? a : b;
}
template <class T>
constexpr T greater(T a, T b) {
  return a < b ? b : a;
}

// Systematic resampling counts slots in fixed point, since a running sum of integers is quick.
constexpr int FRACTION_BITS = 32;

// The systematic ancestors of the slots from `begin` up to `end`.
//
// Each particle marks the first of its slots, and one with no offspring is overwritten by the next.
// starts[b] is U + N·(the weight before block b), and `scale` is N / (all weight), in fixed point.
template <class Real>
void systematic(const Real* weights, i64 size, const i64* starts, double scale, i64 begin, i64 end,
                i32* ancestors) {
  const i64 blocks = (size + BLOCK - 1) / BLOCK;
  i64 block = 0;
  for (i64 beyond = blocks; beyond - block > 1;) {
    const i64 middle = (block + beyond) / 2;
    (starts[middle] >> FRACTION_BITS <= begin ? block : beyond) = middle;
  }
  __builtin_memset(ancestors + begin, 0, (end - begin) * sizeof(i32));
  for (; block < blocks && starts[block] >> FRACTION_BITS < end; ++block) {
    const i64 first = block * BLOCK, top = lesser(starts[block + 1] >> FRACTION_BITS, end);
    i64 count = lesser(BLOCK, size - first), shares[BLOCK], position = starts[block];
    // Rounding may leave the block's last slot over, and it must not go to a particle of no weight.
    while (count && !(weights[first + count - 1] > 0)) --count;
    for (i64 i = 0; i < count; i += LANES) {
      convert<i64>(convert<double>(Pack<Real>::load(weights, first + i)) * scale).store(shares, i);
    }
    i64 i = 0;
    for (; i < count && position >> FRACTION_BITS < begin; position += shares[i++]) {
      if (begin < top) ancestors[begin] = i32(first + i);
    }
    // A run of positions is worked out before any is used, so that no load waits for a store.
    for (constexpr int RUN = 8; i + RUN <= count; i += RUN) {
      i64 run[RUN + 1] = {position};
#pragma GCC unroll 8
      for (int k = 0; k < RUN; ++k) run[k + 1] = run[k] + shares[i + k];
      if (run[RUN] >> FRACTION_BITS >= top) break;
#pragma GCC unroll 8
      for (int k = 0; k < RUN; ++k) ancestors[run[k] >> FRACTION_BITS] = i32(first + i + k);
      position = run[RUN];
    }
    for (; i < count && position >> FRACTION_BITS < top; position += shares[i++]) {
      ancestors[position >> FRACTION_BITS] = i32(first + i);
    }
  }
  i32 latest = 0;
  for (i64 slot = begin; slot < end; slot += LANES) {
    const I32 marks = running_maximum(I32::load(ancestors, slot));
    at_least(marks, latest).store(ancestors, slot);
    latest = greater(latest, marks.part[0][LANES - 1]);
  }
}

// The ancestors at rising `levels`, where particle i spans scale·weight(i) of them. As above, each
// marks its first slot. `levels` ends in infinity, at `draws`.
template <class Weight>
void invert_sorted(const Weight& weight, double scale, i64 size, i64 draws, const double* levels,
                   i32* ancestors) {
  __builtin_memset(ancestors, 0, draws * sizeof(i32));
  double reached = 0;
  for (i64 i = 0, j = 0; i < size && j < draws; ++i) {
    const double span = weight(i) * scale;
    if (span > 0) ancestors[j] = i32(i);
    reached += span;
    // Most particles have few offspring, and counting those takes no branch.
    j += (levels[j] < reached) + (levels[j + 1] < reached) + (levels[j + 2] < reached);
    while (levels[j] < reached) ++j;
  }
  for (i64 j = 1; j < draws; ++j) ancestors[j] = greater(ancestors[j], ancestors[j - 1]);
}

// Independent draws by weights whose sum is `mass`, sorted. Running sums of exponentials, over the
// next such sum, are sorted uniforms. `levels` has room for `draws` + LANES numbers.
template <class Weight>
void draw_sorted(const Weight& weight, double mass, i64 size, i64 draws, Stream& stream,
                 double* levels, i32* ancestors) {
  if (!draws) return;
  for (i64 j = 0; j <= draws; j += LANES) (-plain_log(stream.open_uniform())).store(levels, j);
  double sum = 0;
  for (i64 j = 0; j <= draws; ++j) levels[j] = sum += levels[j];
  levels[draws] = levels[draws + 1] = levels[draws + 2] = INF;
  invert_sorted(weight, sum / mass, size, draws, levels, ancestors);
}

// The ancestors under the other three schemes. `levels` has room for `size` + LANES numbers.
template <class Real>
void resample_serially(Scheme scheme, const Real* weights, i64 size, Stream& stream, double* levels,
                       i32* ancestors) {
  double mass = 0;
  for (i64 i = 0; i < size; ++i) mass += weights[i];
  const auto expected = [&, scale = size / mass](i64 i) { return weights[i] * scale; };
  if (scheme == MULTINOMIAL)
    return draw_sorted(expected, size, size, size, stream, levels, ancestors);
  if (scheme == STRATIFIED) {
    for (i64 j = 0; j < size; j += LANES) {
      (stream.open_uniform() + convert<double>(lane_numbers() + i32(j))).store(levels, j);
    }
    levels[size] = levels[size + 1] = levels[size + 2] = INF;
    return invert_sorted(expected, 1, size, size, levels, ancestors);
  }
  i64 sure = 0;
  for (i64 i = 0; i < size; ++i) {
    for (i64 copies = i64(expected(i)); copies && sure < size; --copies) ancestors[sure++] = i32(i);
  }
  const auto rest = [&](i64 i) { return expected(i) - i64(expected(i)); };
  draw_sorted(rest, size - sure, size, size - sure, stream, levels, ancestors + sure);
}

}  // namespace hsmc
