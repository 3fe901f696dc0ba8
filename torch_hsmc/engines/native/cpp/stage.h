// What passes between the runtime and the code that is generated for a model.
#pragma once

#include "dense.h"
#include "random.h"

namespace hsmc {

// The numbers that all particles of a series share at one step. torch has computed them.
struct Shared {
  const double *fixed, *timed, *substepped;
  const float* narrow;  // `fixed` again, for dense layers.
  i64 substep_stride;
  const i32* columns;  // Where this series finds each of its numbers in those three.
};

// Where a stage that goes back adds up the gradients in those numbers.
struct Sums {
  double *fixed, *timed, *substepped;
  i64 substep_stride;
};

// What a loop over substeps notes at each turn k, so that the turn can be repeated going back.
template <int TILE, int VARIABLES>
struct Tape {
  static constexpr i64 HEAD = 1024, EACH = TILE * 8;
  static_assert(sizeof(Stream) <= HEAD);
  char* at(i64 k, i64 variable) const {
    return memory + k * (HEAD + VARIABLES * EACH) + HEAD + variable * EACH;
  }
  Stream& stream(i64 k) const { return *reinterpret_cast<Stream*>(at(k, 0) - HEAD); }
  char* memory;
};

// Some particles of one series. Each array holds one component, and is padded to whole packs.
struct Block {
  const void* const* in;
  void* const* out;
  i32 size;
  Shared shared;
  Key key;
  char* room;
  Sums sums;
};

// It gives a bit for each kind of fault that some particle showed.
using Stage = u64 (*)(const Block&);

// b in the type of a. A mask is as wide as the numbers that were compared.
template <class A, class B>
HSMC_INLINE Pack<A> like(Pack<A>, Pack<B> b) {
  return convert<A>(b);
}

template <class T>
HSMC_INLINE Pack<T> look_up(const double* table, I64 index) {
  i64 at[LANES];
  T found[LANES];
  index.store(at, 0);
  for (int lane = 0; lane < LANES; ++lane) found[lane] = T(table[at[lane]]);
  return Pack<T>::load(found, 0);
}

// Integer division toward zero. By 0 it gives 0, and the generated code reports the fault.
template <class T>
Pack<T> quotient(Pack<T> a, Pack<T> b) {
  return by_lane([](T x, T y) { return y == 0 ? 0 : y == -1 ? -x : x / y; }, a, b);
}

}  // namespace hsmc
