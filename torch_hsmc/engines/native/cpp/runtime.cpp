// The loop of a whole filter, for any model. It is built once for each dtype of weights, named in
// HSMC_REAL, and is passed the model's stages.
#include "filter.h"

namespace hsmc {

template <class Real>
bool run(const Job& job) {
  i64 next = 0;
  const auto take_series = [&](Filter<Real>& filter) {
    while (!__atomic_load_n(&job.stop, __ATOMIC_RELAXED)) {
      const i64 series = __atomic_fetch_add(&next, 1, __ATOMIC_RELAXED);
      if (series >= job.plan->series) break;
      filter.run(series);
    }
  };
  if (job.shares_series) {
    bool failed = false;
    Filter<Real> filter(job, job.threads, failed);
    if (failed) return false;
    in_parallel(job.parallel, job.threads, [&](i64 rank) {
      if (rank) return filter.team().serve(rank);
      take_series(filter);
      filter.team().dismiss();
    });
  } else {
    in_parallel(job.parallel, job.threads, [&](i64) {
      bool failed = false;
      Filter<Real> filter(job, 1, failed);
      if (!failed) take_series(filter);
    });
  }
  return next >= job.plan->series;
}

}  // namespace hsmc

// False if memory ran out, or if the run was stopped.
extern "C" __attribute__((visibility("default"))) bool run_filter(const hsmc::Job* job) {
  return hsmc::run<HSMC_REAL>(*job);
}
