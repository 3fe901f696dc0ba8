// Going back over a run, from the gradients of its results to those of its inputs.
//
// A step is u = ℓ + g, f = log Σ eᵘ and ℓ′ = u − f, for the parents' log-weights ℓ and the
// log-gains g. This file reverses that and the copying of parents. A stage reverses the mutation.
#pragma once

#include "crew.h"
#include "weights.h"

namespace hsmc {

template <class Real>
class Reversal : public Crew {
 public:
  // The tasks do not depend on the threads, so that the gradient's rounding does not.
  Reversal(const Job& job, i64 threads, bool& failed)
      : Crew(job, threads, 8, 2 * job.plan->carried + job.way_back->learned + 1, job.way_back->room,
             failed),
        way_(*job.way_back),
        changing_(way_.timed + job.substeps * way_.substepped),
        tries_(way_.link ? way_.candidates + 1 : 0),
        particles_(plan_, failed),
        adjoints_(2 * way_.learned * padded_, failed),
        of_logs_(padded_, failed),
        of_gains_(padded_, failed),
        read_(padded_, failed),
        shares_(tries_ * padded_, failed),
        ancestors_(greater(tries_, 1LL) * padded_, failed),
        pool_(tries_ * padded_, failed),
        levels_(tries_ * padded_ + LANES, failed),
        sums_(tasks_ * (way_.fixed + changing_), failed) {}

  void run(i64 series) {
    here_.series = series;
    __builtin_memset(adjoints_.data(), 0, way_.learned * padded_ * sizeof(u64));
    __builtin_memset(of_logs_.data(), 0, padded_ * sizeof(Real));
    for (here_.step = job_.steps - 1; here_.step >= 0 && !stopped(); --here_.step) {
      take_given();
      if (job_.active && !job_.active[cell()]) continue;
      reverse_normalising();
      read_parents();
      reverse_mutation();
      way_.link ? reverse_links() : reverse_weighing();
      reverse_copying();
      collect(way_.fixed, changing_, way_.of_changing + cell() * changing_);
    }
    collect(0, way_.fixed, way_.of_fixed + series * way_.fixed);
    here_.step = 0;
    for (i64 n = 0; n < way_.learned; ++n) here_.write(way_.found[n], adjoint(n), 0, size_);
    here_.write(way_.found[way_.learned], of_logs_.data(), 0, size_);
  }

 private:
  using Reals = Pack<Real>;

  // The gradient in learned component n of the particles, or of the copies of their parents.
  char* adjoint(i64 n, bool copies = false) const {
    return reinterpret_cast<char*>(&adjoints_[(copies * way_.learned + n) * padded_]);
  }
  // Call work(numbers) with the gradient in component n, as floats or doubles.
  template <class Work>
  void typed(i64 n, const Work& work) const {
    char* own = adjoint(n);
    way_.found[n].width == 4 ? work(reinterpret_cast<float*>(own))
                             : work(reinterpret_cast<double*>(own));
  }
  bool resampled() const { return job_.resampled[cell()]; }

  template <class T>
  void add_given(const Column& column, T* to) const {
    if (!job_.tensor(column.tensor)) return;
    const char* from = here_.of(column);
    for (i64 i = 0; i < size_; ++i) {
      to[i] += *reinterpret_cast<const T*>(from + i * column.particle_stride);
    }
  }
  void take_given() {
    for (i64 n = 0; n < way_.learned; ++n)
      typed(n, [&](auto* to) { add_given(way_.given[n], to); });
    add_given(way_.given[way_.learned], of_logs_.data());
  }

  // The weights whose logs are in `column` at `place`, padded with zeros.
  const Real* weights(const Place& place, const Column& column) {
    place.read(column, read_.data(), 0, size_);
    for (i64 i = size_; i < padded_; ++i) read_[i] = Real(-INF);
    for (i64 i = 0; i < padded_; i += LANES) {
      weight_of(Reals::load(read_.data(), i)).store(read_.data(), i);
    }
    return read_.data();
  }
  Real sum_of(const Array<Real>& terms) const {
    F64 sum = 0;
    for (i64 i = 0; i < padded_; i += LANES)
      sum = sum + convert<double>(Reals::load(terms.data(), i));
    return Real(total(sum));
  }
  // to = from + factor·w.
  void add_scaled(const Array<Real>& from, Real factor, const Real* w, Array<Real>& to) const {
    for (i64 i = 0; i < padded_; i += LANES) {
      multiply_add(Reals::load(w, i), factor, Reals::load(from.data(), i)).store(to.data(), i);
    }
  }

  // A series that has lost all its weight passes no gradient on.
  void reverse_normalising() {
    const Real* factors = static_cast<const Real*>(job_.records);
    const Real surplus = static_cast<const Real*>(way_.of_factors)[cell()] - sum_of(of_logs_);
    add_scaled(of_logs_, surplus, weights(here_, plan_.history[plan_.kept]), of_gains_);
    if (factors[cell() * job_.fields] == -INF) {
      __builtin_memset(of_gains_.data(), 0, padded_ * sizeof(Real));
    }
    __builtin_memset(of_logs_.data(), 0, padded_ * sizeof(Real));
  }

  // Where the step before left component c, or with c = carried its log-weights.
  Place earlier() const { return {job_, here_.series, greater(here_.step - 1, 0LL)}; }
  const Column& left(i64 c) const { return (here_.step ? plan_.history : plan_.before)[c]; }

  void read_parents() {
    each_block([&](i64 first, i64 count, i64) {
      for (i64 c = 0; c < plan_.carried; ++c)
        earlier().read(left(c), particles_.at(c), first, count);
      here_.read(plan_.history[plan_.kept + 1], ancestors_.data(), first, count);
    });
    for (i64 i = size_; i < padded_; ++i) ancestors_[i] = ancestors_[size_ - 1];
  }

  // Make the parents at `ancestors` the first inputs of a stage.
  void gather(const i32* ancestors, i64 first, i64 rank) {
    for (i64 c = 0; c < plan_.carried; ++c) {
      inputs(rank)[c] = scratch<char>(rank, c);
      particles_.gather(c, ancestors + first, lesser(BLOCK, padded_ - first), inputs(rank)[c]);
    }
  }

  Sums sums_for(i64 first) const {
    double* own = &sums_[task_of(first) * (way_.fixed + changing_)];
    return {own, own + way_.fixed, own + way_.fixed + way_.timed, way_.substepped};
  }

  void reverse_mutation() {
    each_block([&](i64 first, i64 count, i64 rank) {
      gather(ancestors_.data(), first, rank);
      for (i64 n = 0; n < way_.learned; ++n) {
        inputs(rank)[plan_.carried + n] = adjoint(n) + first * way_.found[n].width;
        outputs(rank)[n] = adjoint(n, true) + first * way_.found[n].width;
      }
      inputs(rank)[plan_.carried + way_.learned] = &of_gains_[first];
      call(way_.mutate, MUTATION, first, count, rank, sums_for(first));
    });
  }

  void reverse_copying() {
    for (i64 n = 0; n < way_.learned; ++n) {
      typed(n, [&](auto* parents) {
        const auto* copies = reinterpret_cast<decltype(parents)>(adjoint(n, true));
        if (!resampled()) return void(__builtin_memcpy(parents, copies, size_ * sizeof *copies));
        __builtin_memset(parents, 0, size_ * sizeof *copies);
        for (i64 i = 0; i < size_; ++i) parents[ancestors_[i]] += copies[i];
      });
    }
  }

  // What a copy's log-weight owes to the weights by which its parent was drawn.
  void reverse_weighing() {
    if (!resampled()) {
      return void(__builtin_memcpy(of_logs_.data(), of_gains_.data(), size_ * sizeof(Real)));
    }
    const Real all = sum_of(of_gains_), centre = way_.centred ? all / Real(size_) : 0;
    for (i64 i = 0; way_.inherited && i < size_; ++i) {
      of_logs_[ancestors_[i]] += Real(way_.inherited) * (of_gains_[i] - centre);
    }
    if (!plan_.tilt) return;
    // The tilted weights were normalised, and the log of their former sum was given to each copy.
    const Real* tilted = weights(here_, plan_.history[plan_.kept + 2]);
    add_scaled(of_logs_, all - sum_of(of_logs_), tilted, of_logs_);
  }

  // A shuffled systematic sample of the parents, as in torch_hsmc.gradients.Paris.
  void draw_candidates() {
    const Real* w = weights(earlier(), left(plan_.carried));
    const i64 draws = way_.candidates * size_;
    Stream stream(key(0, CANDIDATES));
    const double offset = stream.open_uniform().part[0][0];
    for (i64 j = 0; j < draws + 3; ++j) levels_[j] = j < draws ? double(j) + offset : INF;
    invert_sorted([=](i64 i) { return w[i]; }, double(draws) / sum_of(read_), size_, draws,
                  levels_.data(), pool_.data());
    double levels[LANES];
    for (i64 k = 1, spare = draws; k < tries_; ++k) {
      i32* tried = &ancestors_[k * padded_];
      for (i64 i = 0; i < size_; ++i, --spare) {
        if (i % LANES == 0) stream.uniform<double>().store(levels, 0);
        i32& chosen = pool_[i64(levels[i % LANES] * double(spare))];
        tried[i] = chosen, chosen = pool_[spare - 1];
      }
    }
  }

  // Share each particle's gradient among its own parent and the candidates, by their densities.
  void reverse_links() {
    draw_candidates();
    each_block([&](i64 first, i64 count, i64 rank) {
      for (i64 c = 0; c < plan_.carried; ++c) {
        here_.read(plan_.history[c], particles_.at(c, 0, true), first, count);
        inputs(rank)[plan_.carried + c] = particles_.at(c, first, true);
      }
      particles_.pad(first, count, true);
      for (i64 k = 0; k < tries_; ++k) {
        gather(&ancestors_[k * padded_], first, rank);
        outputs(rank)[0] = &shares_[k * padded_ + first];
        call(way_.link, CANDIDATES, first, count, rank);
      }
      for (i64 i = first; i < first + count; i += LANES) share_out(i);
      for (i64 k = 0; k < tries_; ++k) {
        gather(&ancestors_[k * padded_], first, rank);
        inputs(rank)[2 * plan_.carried] = &shares_[k * padded_ + first];
        call(way_.reverse_link, CANDIDATES, first, count, rank, sums_for(first));
      }
    });
    for (i64 at = 0; at < tries_ * padded_; at += padded_) {
      for (i64 i = at; i < at + size_; ++i) of_logs_[ancestors_[i]] += shares_[i];
    }
  }

  // Turn a pack's log-densities into their softmax, times the gradient in its log-weights.
  void share_out(i64 i) {
    const auto each = [&](i64 k) { return Reals::load(shares_.data(), k * padded_ + i); };
    Reals peak = Real(-INF), mass = 0;
    for (i64 k = 0; k < tries_; ++k) peak = at_least(peak, each(k));
    peak = where(peak == Real(-INF), Reals(0), peak);
    for (i64 k = 0; k < tries_; ++k) {
      const Reals weight = weight_of(each(k) - peak);
      weight.store(shares_.data(), k * padded_ + i);
      mass = mass + weight;
    }
    const Reals factor = Reals::load(of_gains_.data(), i) / at_least(mass, 1);
    for (i64 k = 0; k < tries_; ++k) (each(k) * factor).store(shares_.data(), k * padded_ + i);
  }

  // Move `count` of the tasks' sums, from number `first` on, into their total.
  void collect(i64 first, i64 count, double* to) {
    for (i64 task = 0; task < tasks_; ++task) {
      double* own = &sums_[task * (way_.fixed + changing_) + first];
      for (i64 k = 0; k < count; ++k) to[k] += own[k], own[k] = 0;
    }
  }

  const WayBack& way_;
  const i64 changing_, tries_;
  Particles particles_;
  Array<u64> adjoints_;
  Array<Real> of_logs_, of_gains_, read_, shares_;
  Array<i32> ancestors_, pool_;
  Array<double> levels_, sums_;
};

}  // namespace hsmc
