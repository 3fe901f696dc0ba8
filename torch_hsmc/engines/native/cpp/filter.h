// The filter of one series after another: selection, mutation and normalisation at each step.
#pragma once

#include "coupling.h"
#include "crew.h"
#include "families.h"
#include "moments.h"

namespace hsmc {

template <class Real>
class Filter : public Crew {
 public:
  Filter(const Job& job, i64 threads, bool& failed)
      : Crew(
            job, threads,
            threads == 1 ? 1 : threads * greater(3LL, job.plan->particles / (32 * BLOCK * threads)),
            job.plan->carried + job.plan->measures() + 2, job.plan->room, failed),
        particles_(plan_, failed),
        weights_{{size_, failed}, {plan_.members == 2 || plan_.tilt ? size_ : 0, failed}},
        moments_(plan_, failed),
        families_(plan_.has_families ? size_ : 0, failed),
        ranking_(plan_.scheme == SORTED_COUPLING ? size_ : 0, failed),
        log_eta_(plan_.tilt ? padded_ : 0, failed),
        measured_(plan_.has_families ? padded_ * plan_.measures() : 0, failed),
        ancestors_(plan_.members * padded_, failed),
        levels_(plan_.scheme == SYSTEMATIC ? 0 : padded_ + LANES, failed),
        starts_(blocks_ + 1, failed) {}

  void run(i64 series) {
    here_.series = series, here_.step = 0;
    if (plan_.before) load();
    for (; here_.step < job_.steps && !stopped(); ++here_.step) {
      Real* record = static_cast<Real*>(job_.records) + cell() * job_.fields;
      const bool moves = !plan_.before || !job_.active || job_.active[cell()];
      resampled_ = moves && select();
      if (moves) mutate();
      if (moves || !here_.step) {
        normalise(true);
        report(record);
      } else {
        __builtin_memcpy(record, record - plan_.series * job_.fields, job_.fields * sizeof(Real));
      }
      for (i64 m = 0; m < plan_.members; ++m) {
        record[m] = moves ? weights_[m].normaliser.log_sum() : 0;
        if (!(__builtin_fabs(record[m]) < INF)) job_.remark();
      }
      const Real* peaks = record + 2 * plan_.members + plan_.spread + plan_.averaged;
      for (i64 m = 0; m < plan_.peaked; ++m) {
        if (!(peaks[m] < 0x1p24)) job_.remark();
      }
      if (plan_.history) remember();
    }
    each_block([&](i64 first, i64 count, i64) {
      for (i64 c = 0; c < plan_.carried + plan_.members; ++c) {
        here_.write(plan_.after[c], array(c), first, count);
      }
    });
  }

 private:
  using Reals = Pack<Real>;

  // Component c. After the carried ones come each member's log-weights.
  void* array(i64 c) const {
    if (c < plan_.carried) return particles_.at(c);
    return weights_[c - plan_.carried].logs.data();
  }
  i32* ancestors(i64 member) const { return &ancestors_[member * padded_]; }
  i64* labels(bool newer) const { return particles_.at<i64>(plan_.carried - 2 + newer); }
  Weights<Real>& weights_of(i64 measure) { return weights_[plan_.member[plan_.carried + measure]]; }
  Weights<Real>& tilted() { return weights_[1]; }  // A pair has no look-ahead.

  void load() {
    each_block([&](i64 first, i64 count, i64) {
      for (i64 c = 0; c < plan_.carried + plan_.members; ++c) {
        here_.read(plan_.before[c], array(c), first, count);
      }
      particles_.pad(first, count, false);
    });
    for (i64 m = 0; m < plan_.members; ++m) {
      for (i64 i = size_; i < padded_; ++i) weights_[m].logs[i] = Real(-INF);
      weights_[m].normaliser = {};
    }
    normalise(false);
  }

  void remember() {
    each_block([&](i64 first, i64 count, i64) {
      for (i64 c = 0; c < plan_.kept; ++c) here_.write(plan_.history[c], array(c), first, count);
      const Column* rest = plan_.history + plan_.kept;
      for (i64 m = 0; m < plan_.members; ++m) {
        for (i64 i = first; !resampled_ && i < first + count; ++i) ancestors(m)[i] = i32(i);
        here_.write(rest[m], array(plan_.carried + m), first, count);
        here_.write(rest[plan_.members + m], ancestors(m), first, count);
      }
      if (!plan_.tilt) return;
      here_.write(rest[2], tilted().logs.data(), first, count);
    });
    if (job_.resampled) job_.resampled[cell()] = resampled_;
  }

  // Find log η, and weigh the particles by W·η. The stage is told the last tilt's log-mean.
  void tilt(Stage stage, Purpose purpose) {
    const Reals earlier = tilted().normaliser.log_sum();
    each_block([&](i64 first, i64 count, i64 rank) {
      for (i64 i = 0; i < count; i += LANES) earlier.store(scratch<Real>(rank, 0), i);
      for (i64 c = 0; c < plan_.carried; ++c) inputs(rank)[c] = particles_.at(c, first);
      inputs(rank)[plan_.carried] = outputs(rank)[0] = &log_eta_[first];
      inputs(rank)[plan_.carried + 1] = scratch<Real>(rank, 0);
      call(stage, purpose, first, count, rank);
      for (i64 i = first; i < first + count; i += LANES) {
        const Reals sum = Reals::load(weights_[0].logs.data(), i) + Reals::load(log_eta_.data(), i);
        sum.store(tilted().logs.data(), i);
      }
      tilted().weigh(first, count);
    });
    tilted().find_normaliser();
  }

  // Whether the series is resampled. Weights that are NaN stay, and are reported after the run.
  bool select() {
    if (!plan_.before || plan_.threshold == 0) return false;
    if (plan_.has_families) families_.renew(labels(false), labels(true), weights_[0].values.data());
    if (plan_.tilt) {
      tilt(plan_.tilt, TILT);
      if (plan_.second_tilt) tilt(plan_.second_tilt, SECOND_TILT);
      each_block([&](i64 first, i64 count, i64) { tilted().normalise(first, count); });
      tilted().add_up();
    }
    const Weights<Real>&first = chosen(), &last = plan_.members == 2 ? weights_[1] : first;
    const bool due = plan_.threshold == 1 || lesser(first.ess, last.ess) < plan_.threshold * size_;
    if (!due || !(first.ess > 0 && last.ess > 0) || stopped()) return false;
    if (plan_.scheme == SYSTEMATIC) {
      first.find_starts(one_word(key(0, SELECTION)), starts_.data());  // Each task does the rest.
      return true;
    }
    Stream stream(key(0, SELECTION));
    const Real *w = first.values.data(), *v = last.values.data();
    if (plan_.scheme == MAXIMAL_COUPLING) {
      couple_maximally(w, v, size_, stream, levels_.data(), ancestors(0), ancestors(1));
    } else if (plan_.scheme == SORTED_COUPLING) {
      const double uniform = stream.open_uniform().part[0][0];
      ranking_.quantiles(particles_.at<Real>(0), w, uniform, ancestors(0));
      ranking_.quantiles(particles_.at<Real>(1), v, uniform, ancestors(1));
    } else {
      resample_serially(plan_.scheme, w, size_, stream, levels_.data(), ancestors(0));
    }
    return true;
  }

  // The weights by which ancestors are drawn.
  Weights<Real>& chosen() { return plan_.tilt ? tilted() : weights_[0]; }

  void mutate() {
    const auto choose = [&](i64 begin, i64 end) {
      if (!resampled_ || plan_.scheme != SYSTEMATIC) return;
      const double scale = double(size_ << FRACTION_BITS) / chosen().mass;
      systematic(chosen().values.data(), size_, starts_.data(), scale, begin, end, ancestors(0));
    };
    const auto move = [&](i64 first, i64 count, i64 rank) {
      // Spare lanes repeat the last particle, since a sampler's rounds depend on every lane.
      for (i64 m = 0; resampled_ && m < plan_.members; ++m) {
        for (i64 i = first + count; i % LANES; ++i) ancestors(m)[i] = ancestors(m)[size_ - 1];
      }
      for (i64 c = 0; c < plan_.carried; ++c) {
        outputs(rank)[c] = particles_.at(c, first, true);
        inputs(rank)[c] = resampled_ ? scratch<Real>(rank, c) : particles_.at<Real>(c, first);
        if (!resampled_) continue;
        const i32* parents = ancestors(plan_.member[c]) + first;
        particles_.gather(c, parents, lesser(BLOCK, padded_ - first), scratch<Real>(rank, c));
      }
      for (i64 c = plan_.carried; c < plan_.carried + plan_.members; ++c) {
        outputs(rank)[c] = scratch<Real>(rank, c);
      }
      call(plan_.mutate, MUTATION, first, count, rank);
      particles_.pad(first, count, true);
      for (i64 m = 0; m < plan_.members; ++m) {
        reweigh(weights_[m], scratch<Real>(rank, plan_.carried + m), first, count);
      }
    };
    each_block(move, choose);
    particles_.flip();
    for (i64 m = 0; m < plan_.members; ++m) weights_[m].find_normaliser();
  }

  void reweigh(Weights<Real>& weights, const Real* log_gains, i64 first, i64 count) {
    Real* logs = &weights.logs[first];
    const bool untilts = resampled_ && plan_.tilt,
               equal = !untilts && (resampled_ || !plan_.before);
    for (i64 i = 0; untilts && i < count; ++i) {
      const Real log_eta = log_eta_[ancestors_[first + i]];
      logs[i] = log_equal_ + tilted().normaliser.log_sum() - (log_eta == -INF ? 0 : log_eta);
    }
    const Reals log_equal = log_equal_;
    for (i64 i = 0; i < count; i += LANES) {
      ((equal ? log_equal : Reals::load(logs, i)) + Reals::load(log_gains, i)).store(logs, i);
    }
    weights.weigh(first, count);
  }

  void normalise(bool measures) {
    each_block([&](i64 first, i64 count, i64 rank) {
      for (i64 m = 0; m < plan_.members; ++m) weights_[m].normalise(first, count);
      if (!measures || !plan_.measures()) return;
      for (i64 c = 0; c < plan_.carried; ++c) inputs(rank)[c] = particles_.at(c, first);
      for (i64 m = 0; m < plan_.measures(); ++m) {
        outputs(rank)[m] =
            plan_.has_families ? &measured_[m * padded_ + first] : scratch<Real>(rank, m);
      }
      call(plan_.measure, MEASURE, first, count, rank);
      for (i64 m = 0; m < plan_.measures(); ++m) {
        moments_.add(m, static_cast<Real*>(outputs(rank)[m]), weights_of(m), first, count);
      }
    });
    for (i64 m = 0; m < plan_.members; ++m) weights_[m].add_up();
  }

  void report(Real* record) {
    for (i64 m = 0; m < plan_.members; ++m) record[plan_.members + m] = Real(weights_[m].ess);
    Real* means = record + 2 * plan_.members;
    for (i64 m = 0; m < plan_.measures(); ++m) moments_.report(m, weights_of(m), means);
    if (!plan_.has_families || stopped()) return;
    const Real *w = weights_[0].values.data(), *v = weights_[plan_.members - 1].values.data();
    const double spare = 1 - families_.squares(labels(false), [&](i64 i) { return w[i]; });
    for (i64 m = 0; m < plan_.measures(); ++m) {
      if (plan_.member[plan_.carried + m]) continue;
      const i64 other = plan_.partner[m];
      const Real *x = &measured_[m * padded_], *z = &measured_[greater(other, 0LL) * padded_];
      const double squares = families_.squares(labels(false), [&](i64 i) {
        return w[i] * (x[i] - means[m]) - (other < 0 ? 0 : v[i] * (z[i] - means[other]));
      });
      means[plan_.measures() + plan_.spread + m] = Real(spare > 1e-5 ? squares / spare : INF);
    }
  }

  const Real log_equal_ = Real(-__builtin_log(size_));
  Particles particles_;
  Weights<Real> weights_[2];
  Moments<Real> moments_;
  Families families_;
  Ranking<Real> ranking_;
  Array<Real> log_eta_, measured_;
  Array<i32> ancestors_;
  Array<double> levels_;
  Array<i64> starts_;
  bool resampled_ = false;
};

}  // namespace hsmc
