// The sums by family that give a level's variance; see torch_hsmc.multilevel.families.
#pragma once

#include "team.h"

namespace hsmc {

class Families {
 public:
  Families(i64 size, bool& failed) : size_(size), totals_(size, failed) {}

  // The sum over the families of the square of each one's total of term(i).
  template <class Term>
  double squares(const i64* labels, const Term& term) {
    // Relatives mostly stand side by side, and a run of them is summed in a register.
    for (i64 i = 0; i < size_;) {
      const i64 label = labels[i];
      double run = 0;
      for (; i < size_ && labels[i] == label; ++i) run += term(i);
      if (u64(label) < u64(size_)) totals_[label] += run;
    }
    double found = 0;
    for (i64 i = 0; i < size_; ++i) found += totals_[i] * totals_[i], totals_[i] = 0;
    return found;
  }

  // Found the families anew if few of the newer ones are left.
  template <class Real>
  void renew(i64* older, i64* newer, const Real* weights) {
    if (!(squares(newer, [&](i64 i) { return weights[i]; }) > 0.5 / __builtin_sqrt(size_))) return;
    for (i64 i = 0; i < size_; ++i) older[i] = newer[i], newer[i] = i;
  }

 private:
  const i64 size_;
  Array<double> totals_;
};

}  // namespace hsmc
