// The particles of one series, one array for each component, and their way to and from torch.
#pragma once

#include "job.h"
#include "team.h"

namespace hsmc {

// Call copy(word) with a number of that many bytes. Only the bits of a component matter here.
template <class Copy>
void by_width(i64 width, const Copy& copy) {
  width == 4 ? copy(u32()) : copy(u64());
}

// One series at one step, in the job's tensors.
struct Place {
  const Job& job;
  i64 series, step;

  char* of(const Column& column) const {
    const i64 offset = column.offset + series * column.series_stride + step * column.step_stride;
    return job.tensor(column.tensor) + offset;
  }
  void read(const Column& column, void* array, i64 first, i64 count) const {
    copy(column.width, static_cast<char*>(array), column.width, of(column), column.particle_stride,
         first, count);
  }
  void write(const Column& column, const void* array, i64 first, i64 count) const {
    copy(column.width, of(column), column.particle_stride, static_cast<const char*>(array),
         column.width, first, count);
  }

 private:
  static void copy(i64 width, char* to, i64 to_stride, const char* from, i64 from_stride, i64 first,
                   i64 count) {
    if (to_stride == from_stride && to_stride == width) {
      return void(__builtin_memcpy(to + first * width, from + first * width, count * width));
    }
    by_width(width, [=](auto word) {
      for (i64 i = first; i < first + count; ++i) {
        __builtin_memcpy(to + i * to_stride, from + i * from_stride, sizeof word);
      }
    });
  }
};

class Particles {
 public:
  Particles(const Plan& plan, bool& failed)
      : plan_(plan), offsets_(plan.carried + 1, failed), memory_(2 * lay_out(failed), failed) {}

  // Component c of the current particles or of the next, from particle `first` on.
  template <class T = char>
  T* at(i64 c, i64 first = 0, bool next = false) const {
    const i64 side = (flipped_ != next) * offsets_[plan_.carried];
    return reinterpret_cast<T*>(&memory_[side + offsets_[c] + first * plan_.after[c].width]);
  }

  // The next particles become the current ones.
  void flip() { flipped_ = !flipped_; }

  // Fill a block's last pack with copies of its last particle.
  void pad(i64 first, i64 count, bool next) {
    for (i64 c = 0; count % LANES && c < plan_.carried; ++c) {
      by_width(plan_.after[c].width, [&](auto word) {
        auto* values = at<decltype(word)>(c, first, next);
        for (i64 i = count; i % LANES; ++i) values[i] = values[count - 1];
      });
    }
  }

  void gather(i64 c, const i32* ancestors, i64 count, void* to) const {
    by_width(plan_.after[c].width, [&](auto word) {
      pick(at<decltype(word)>(c), ancestors, count, static_cast<decltype(word)*>(to));
    });
  }

 private:
  template <class Word>
  static void pick(const Word* from, const i32* ancestors, i64 count, Word* to) {
    constexpr int WIDTH = Pack<Word>::WIDTH;
    for (i64 first = 0; first < count; first += WIDTH) {
#if HSMC_BYTES == 64 && !defined(__clang__)
      // Ancestors mostly rise slowly, and then two registers hold all that one needs.
      using Part = typename Pack<Word>::Part;
      Vector<u32, WIDTH> near;
      Part sources[2];
      __builtin_memcpy(&near, ancestors + first, sizeof near);
      Pack<Word> places = 0;
      places.part[0] = __builtin_convertvector(near - u32(ancestors[first]), Part);
      if (!any(places >= Word(2 * WIDTH))) {
        __builtin_memcpy(sources, from + ancestors[first], sizeof sources);
        const Part picked = __builtin_shuffle(sources[0], sources[1], places.part[0]);
        __builtin_memcpy(to + first, &picked, sizeof picked);
        continue;
      }
#endif
#pragma GCC unroll 16
      for (i64 i = first; i < first + WIDTH; ++i) to[i] = from[ancestors[i]];
    }
  }

  i64 lay_out(bool failed) {
    if (failed) return 0;
    // `pick` reads into the spare packs, which also keep the arrays from sharing cache sets.
    const i64 padded = (plan_.particles / LANES + 3) * LANES;
    for (i64 c = 0; c < plan_.carried; ++c) {
      offsets_[c + 1] = offsets_[c] + padded * plan_.after[c].width;
    }
    return offsets_[plan_.carried];
  }

  const Plan& plan_;
  Array<i64> offsets_;
  Array<char> memory_;
  bool flipped_ = false;
};

}  // namespace hsmc
