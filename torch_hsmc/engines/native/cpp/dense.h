// Dense layers over a tile of particles. Each of a row's scalars is an array of TILE numbers.
#pragma once

#include "pack.h"

namespace hsmc {

// Call put(r, i, Σ_k a[r·a_row + k·a_step]·b[k·b_step + i]) for the PACKS packs from `first` on.
template <int PACKS, class T, class Put>
HSMC_INLINE void strip(i32 rows, i32 depth, const T* a, i64 a_row, i64 a_step, const T* b,
                       i64 b_step, i32 first, const Put& put) {
  constexpr int ROWS = 4;
  for (i32 top = 0; top < rows; top += ROWS) {
    Pack<T> sums[ROWS][PACKS];
    const T* own[ROWS];
#pragma GCC unroll 4
    for (int r = 0; r < ROWS; ++r) {
      own[r] = a + (top + r < rows ? top + r : top) * a_row;
      sums[r][0] = sums[r][PACKS - 1] = 0;
    }
    for (i32 k = 0; k < depth; ++k) {
      const T* next = b + k * b_step + first;
      const Pack<T> low = Pack<T>::load(next, 0), high = Pack<T>::load(next, (PACKS - 1) * LANES);
#pragma GCC unroll 4
      for (int r = 0; r < ROWS; ++r) {
        const Pack<T> factor = own[r][k * a_step];
        sums[r][0] = add_product(sums[r][0], factor, low);
        if (PACKS == 2) sums[r][PACKS - 1] = add_product(sums[r][PACKS - 1], factor, high);
      }
    }
#pragma GCC unroll 4
    for (int r = 0; r < ROWS; ++r) {
      if (top + r >= rows) break;
      put(top + r, first, sums[r][0]);
      if (PACKS == 2) put(top + r, first + LANES, sums[r][PACKS - 1]);
    }
  }
}

template <class T, class Put>
HSMC_INLINE void product(i32 rows, i32 depth, const T* a, i64 a_row, i64 a_step, const T* b,
                         i64 b_step, i32 columns, const Put& put) {
  i32 first = 0;
  for (; first + LANES < columns; first += 2 * LANES) {
    strip<2>(rows, depth, a, a_row, a_step, b, b_step, first, put);
  }
  if (first < columns) strip<1>(rows, depth, a, a_row, a_step, b, b_step, first, put);
}

// out[r] = Σ_k weights[r·row + k·step]·in[k], for each of `count` particles.
template <int TILE, class T>
__attribute__((noinline)) void dense(void* out, i32 rows, const void* in, i32 depth,
                                     const T* weights, i64 row, i64 step, i32 count) {
  product(rows, depth, weights, row, step, static_cast<const T*>(in), TILE, count,
          [=](i32 r, i32 i, Pack<T> sum) { sum.store(out, r * TILE + i); });
}

// sums[r·stride + c] += Σ left[r]·right[c] over `count` particles. `stride` is `columns` rounded up
// to a multiple of 16, and `spare` is a row of that many scalars.
template <int TILE, class T>
__attribute__((noinline)) void add_outer(double* sums, const void* left, i32 rows,
                                         const void* right, i32 columns, void* spare, i32 stride,
                                         i32 count) {
  T* turned = static_cast<T*>(spare);
  for (i32 i = 0; i < count; ++i) {
    Pack<T>(0).store(turned, i * stride + (columns - 1) / LANES * LANES);
#pragma GCC unroll 4
    for (i32 c = 0; c < columns; ++c) {
      turned[i * stride + c] = static_cast<const T*>(right)[c * TILE + i];
    }
  }
  product(rows, count, static_cast<const T*>(left), TILE, 1, turned, stride, columns,
          [=](i32 r, i32 c, Pack<T> sum) {
            (F64::load(sums, r * stride + c) + convert<double>(sum)).store(sums, r * stride + c);
          });
}

}  // namespace hsmc
