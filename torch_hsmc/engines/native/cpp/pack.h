// A Pack holds one number for each of LANES particles, in the processor's vector registers.
//
// It is built on the vector extensions that GCC and Clang share, so its speed does not rest on an
// optimiser's success. No C++ library header is included, since parsing them would take longer than
// compiling a model.
#pragma once

namespace hsmc {

using i32 = int;
using u32 = unsigned;
using i64 = long long;
using u64 = unsigned long long;

#define HSMC_INLINE inline __attribute__((always_inline))
#define HSMC_EACH_PART(T) _Pragma("GCC unroll 2") for (int p = 0; p < Pack<T>::PARTS; ++p)

#if defined(__AVX512F__) && defined(__AVX512DQ__)
#define HSMC_BYTES 64
#elif defined(__AVX2__) && defined(__FMA__)
#define HSMC_BYTES 32
#else
#define HSMC_BYTES 16
#endif

constexpr int LANES = HSMC_BYTES / 4;

template <class T, int N>
struct VectorOf {
  typedef T type __attribute__((vector_size(sizeof(T) * N)));
};
template <class T, int N>
using Vector = typename VectorOf<T, N>::type;

template <int BYTES>
struct IntegerOf {
  using type = i32;
};
template <>
struct IntegerOf<8> {
  using type = i64;
};
template <class T>
using Bits = typename IntegerOf<sizeof(T)>::type;

template <class To, class From>
HSMC_INLINE To reinterpret(const From& from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  __builtin_memcpy(static_cast<void*>(&to), &from, sizeof to);
  return to;
}

// A pack of 8-byte numbers takes two registers. GCC compares a longer vector lane by lane.
template <class T>
struct Pack {
  using Number = T;
  static constexpr int PARTS = sizeof(T) / 4, WIDTH = LANES / PARTS;
  using Part = Vector<T, WIDTH>;
  struct __attribute__((packed, may_alias)) Unaligned {
    Part part;
  };
  Part part[PARTS];

  Pack() = default;
  HSMC_INLINE Pack(T value) { HSMC_EACH_PART(T) part[p] = value - Part{}; }

  static HSMC_INLINE Pack load(const void* from, i64 at) {
    Pack pack;
    const T* first = static_cast<const T*>(from) + at;
    HSMC_EACH_PART(T) pack.part[p] = reinterpret_cast<const Unaligned*>(first)[p].part;
    return pack;
  }
  HSMC_INLINE void store(void* to, i64 at) const {
    HSMC_EACH_PART(T) reinterpret_cast<Unaligned*>(static_cast<T*>(to) + at)[p].part = part[p];
  }

#define HSMC_OPERATOR(op, Result)                                   \
  friend HSMC_INLINE Pack<Result> operator op(Pack a, Pack b) {     \
    Pack<Result> out;                                               \
    using Made = typename Pack<Result>::Part;                       \
    HSMC_EACH_PART(T) out.part[p] = (Made)(a.part[p] op b.part[p]); \
    return out;                                                     \
  }
  HSMC_OPERATOR(+, T)
  HSMC_OPERATOR(-, T)
  HSMC_OPERATOR(*, T)
  HSMC_OPERATOR(/, T)
  HSMC_OPERATOR(&, T)
  HSMC_OPERATOR(|, T)
  HSMC_OPERATOR(^, T)
  HSMC_OPERATOR(<, Bits<T>)
  HSMC_OPERATOR(<=, Bits<T>)
  HSMC_OPERATOR(>, Bits<T>)
  HSMC_OPERATOR(>=, Bits<T>)
  HSMC_OPERATOR(==, Bits<T>)
  HSMC_OPERATOR(!=, Bits<T>)
#undef HSMC_OPERATOR

  friend HSMC_INLINE Pack operator-(Pack a) {
    HSMC_EACH_PART(T) a.part[p] = -a.part[p];
    return a;
  }
  friend HSMC_INLINE Pack operator~(Pack a) {
    HSMC_EACH_PART(T) a.part[p] = ~a.part[p];
    return a;
  }
  friend HSMC_INLINE Pack operator<<(Pack a, int shift) {
    HSMC_EACH_PART(T) a.part[p] <<= shift;
    return a;
  }
  friend HSMC_INLINE Pack operator>>(Pack a, int shift) {
    HSMC_EACH_PART(T) a.part[p] >>= shift;
    return a;
  }
};

using F32 = Pack<float>;
using F64 = Pack<double>;
using I32 = Pack<i32>;
using U32 = Pack<u32>;
using I64 = Pack<i64>;

// What comparing packs of T gives: all bits set where it is true.
template <class T>
using Mask = Pack<Bits<T>>;

// A pack, or a number that is to become one. It takes no part in deducing T.
template <class T>
using Operand = Pack<typename Pack<T>::Number>;

template <class To, class From>
HSMC_INLINE Pack<To> same_bits(Pack<From> x) {
  Pack<To> out;
  HSMC_EACH_PART(To) out.part[p] = (typename Pack<To>::Part)x.part[p];
  return out;
}

template <int... I>
struct Indices {};
template <int N, int... I>
struct Count : Count<N - 1, N - 1, I...> {};
template <int... I>
struct Count<0, I...> : Indices<I...> {};

// Every STEP-th lane from FIRST on of `low` and `high` side by side, as many as there are indices.
template <class T, int N, int FIRST, int STEP = 1, int... I>
HSMC_INLINE Vector<T, sizeof...(I)> stretch(Vector<T, N> low, Vector<T, N> high, Indices<I...>) {
#if defined(__clang__) || __GNUC__ >= 12
  return __builtin_shufflevector(low, high, (FIRST + STEP * I)...);
#else
  return Vector<T, sizeof...(I)>{(FIRST + STEP * I < N ? low : high)[(FIRST + STEP * I) % N]...};
#endif
}

template <class T, int N, int WHICH>
HSMC_INLINE Vector<T, N / 2> half(Vector<T, N> whole) {
  return stretch<T, N, WHICH * N / 2>(whole, whole, Count<N / 2>());
}

template <class To, class From>
HSMC_INLINE Pack<To> convert(Pack<From> x) {
  Pack<To> out;
  using Made = typename Pack<To>::Part;
  if constexpr (sizeof(To) == sizeof(From)) {
    HSMC_EACH_PART(To) out.part[p] = __builtin_convertvector(x.part[p], Made);
  } else if constexpr (sizeof(To) == 8) {
    const auto wide = __builtin_convertvector(x.part[0], Vector<To, LANES>);
    out.part[0] = stretch<To, LANES, 0>(wide, wide, Count<LANES / 2>());
    out.part[1] = stretch<To, LANES, LANES / 2>(wide, wide, Count<LANES / 2>());
  } else if constexpr (From(0.5) == 0 && To(0.5) == 0) {
    // The low word of each integer, in one instruction. Compilers would take five.
    constexpr int LOW = __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__;
    out.part[0] = stretch<To, LANES, LOW, 2>((Made)x.part[0], (Made)x.part[1], Count<LANES>());
  } else {
    using Half = Vector<To, LANES / 2>;
    out.part[0] =
        stretch<To, LANES / 2, 0>(__builtin_convertvector(x.part[0], Half),
                                  __builtin_convertvector(x.part[1], Half), Count<LANES>());
  }
  return out;
}

template <class T, class M>
HSMC_INLINE Pack<T> where(Pack<M> mask, Pack<T> chosen, Operand<T> otherwise) {
  const Mask<T> fitted = convert<Bits<T>>(mask);
  HSMC_EACH_PART(T) chosen.part[p] = fitted.part[p] ? chosen.part[p] : otherwise.part[p];
  return chosen;
}

template <class M>
HSMC_INLINE bool any(Pack<M> mask) {
  const auto merged = mask.part[0] | mask.part[Pack<M>::PARTS - 1];
  u32 found;
#if HSMC_BYTES == 64
  unsigned short lanes;
  __asm__("vptestmd %1, %1, %0" : "=k"(lanes) : "v"(merged));
  found = lanes;
#elif HSMC_BYTES == 32
  __asm__("vmovmskps %1, %0" : "=r"(found) : "x"(merged));
#else
  const auto words = (Vector<u64, 2>)merged;
  found = (words[0] | words[1]) != 0;
#endif
  return found != 0;
}

// These two give a where either is NaN.
template <class T>
HSMC_INLINE Pack<T> at_least(Pack<T> a, Operand<T> b) {
  HSMC_EACH_PART(T) a.part[p] = b.part[p] > a.part[p] ? b.part[p] : a.part[p];
  return a;
}
template <class T>
HSMC_INLINE Pack<T> at_most(Pack<T> a, Operand<T> b) {
  HSMC_EACH_PART(T) a.part[p] = b.part[p] < a.part[p] ? b.part[p] : a.part[p];
  return a;
}

// Compilers are told not to fuse a model's own products and sums: x·x − x·x must stay 0.
#if HSMC_BYTES > 16
constexpr bool FUSES = true;
#else
constexpr bool FUSES = false;
#endif

// a·b + c, rounded once if FUSES.
template <class T>
HSMC_INLINE Pack<T> multiply_add(Pack<T> a, Operand<T> b, Operand<T> c) {
#if HSMC_BYTES > 16
  HSMC_EACH_PART(T) {
    auto x = a.part[p];
    const auto y = b.part[p], z = c.part[p];
    if constexpr (sizeof(T) == 4) {
      __asm__("vfmadd213ps %2, %1, %0" : "+v"(x) : "v"(y), "v"(z));
    } else {
      __asm__("vfmadd213pd %2, %1, %0" : "+v"(x) : "v"(y), "v"(z));
    }
    a.part[p] = x;
  }
  return a;
#else
  return a * b + c;
#endif
}

// The same, in the form that suits a running sum.
template <class T>
HSMC_INLINE Pack<T> add_product(Pack<T> sum, Pack<T> a, Pack<T> b) {
#if HSMC_BYTES > 16
  HSMC_EACH_PART(T) {
    auto x = sum.part[p];
    const auto y = a.part[p], z = b.part[p];
    if constexpr (sizeof(T) == 4) {
      __asm__("vfmadd231ps %2, %1, %0" : "+v"(x) : "v"(y), "v"(z));
    } else {
      __asm__("vfmadd231pd %2, %1, %0" : "+v"(x) : "v"(y), "v"(z));
    }
    sum.part[p] = x;
  }
  return sum;
#else
  return a * b + sum;
#endif
}

// A scalar function on each lane, for rare functions and rare arguments.
template <class T, class Function>
__attribute__((noinline)) Pack<T> by_lane(Function function, Pack<T> a, Operand<T> b) {
  T first[LANES], second[LANES];
  a.store(first, 0);
  b.store(second, 0);
  for (int lane = 0; lane < LANES; ++lane) first[lane] = T(function(first[lane], second[lane]));
  return Pack<T>::load(first, 0);
}

template <class T>
HSMC_INLINE Pack<T> sqrt(Pack<T> x) {
#if HSMC_BYTES > 16
  HSMC_EACH_PART(T) {
    auto part = x.part[p];
    if constexpr (sizeof(T) == 4) {
      __asm__("vsqrtps %0, %0" : "+v"(part));
    } else {
      __asm__("vsqrtpd %0, %0" : "+v"(part));
    }
    x.part[p] = part;
  }
#else
  HSMC_EACH_PART(T) {
    for (int i = 0; i < Pack<T>::WIDTH; ++i) x.part[p][i] = T(__builtin_sqrt(x.part[p][i]));
  }
#endif
  return x;
}

template <class T, int N, class Combine>
HSMC_INLINE T fold_vector(Vector<T, N> x, Combine combine) {
  if constexpr (N == 2) {
    return combine(x[0], x[1]);
  } else {
    return fold_vector<T, N / 2>(combine(half<T, N, 0>(x), half<T, N, 1>(x)), combine);
  }
}

// Combine all lanes into one number, pairwise.
template <class T, class Combine>
HSMC_INLINE T fold(Pack<T> x, Combine combine) {
  if constexpr (Pack<T>::PARTS == 2) x.part[0] = combine(x.part[0], x.part[1]);
  return fold_vector<T, Pack<T>::WIDTH>(x.part[0], combine);
}
template <class T>
HSMC_INLINE T total(Pack<T> x) {
  return fold(x, [](auto a, auto b) { return a + b; });
}
template <class T>
HSMC_INLINE T largest(Pack<T> x) {
  return fold(x, [](auto a, auto b) { return a > b ? a : b; });
}

// In each lane, the largest of the lanes up to it. None may be negative.
template <int SHIFT = 1>
HSMC_INLINE I32 running_maximum(I32 x) {
  if constexpr (SHIFT == LANES) {
    return x;
  } else {
    I32 earlier;
    earlier.part[0] = stretch<i32, LANES, LANES - SHIFT>(I32::Part{}, x.part[0], Count<LANES>());
    return running_maximum<2 * SHIFT>(at_least(x, earlier));
  }
}

HSMC_INLINE I32 lane_numbers() {
  static constexpr i32 NUMBERS[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return I32::load(NUMBERS, 0);
}

}  // namespace hsmc
