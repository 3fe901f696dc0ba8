// A run of a filter, as launch.py describes it. The two must list the same fields.
#pragma once

#include "resampling.h"
#include "stage.h"
#include "team.h"

namespace hsmc {

// One component of the particles, in one of the job's tensors. All but `tensor` are in bytes.
struct Column {
  i64 tensor, offset, width, particle_stride, series_stride, step_stride;
};

// What is the same at every call of one program.
struct Plan {
  i64 particles, series;
  i64 members;  // 2 for the coupled pairs of a multilevel filter. Each member has its own weights.
  i64 has_families;  // Whether the last two components are the labels of families.h.
  Scheme scheme;
  double threshold;  // On ESS / N.

  // mutate maps the carried components to new ones and the log-gains, and measure maps those to the
  // measures. A tilt maps them, the last tilt's log η and its log-mean to log η. Tilts may be null.
  Stage mutate, measure, tilt, second_tilt;
  i64 carried;
  i64 spread, averaged, peaked;  // Measures that need a variance, a mean alone, or a maximum.
  const i64* member;             // The member that each component, then each measure, belongs to.
  const i64* partner;            // For each measure of the first member, the other's, or −1.

  // The carried components, then the log-weights. `before` is null at the first step.
  const Column *before, *after;
  // How many of the first components `history` has. Then come the log-weights, the ancestors, and
  // with a tilt the log-weights by which those were drawn.
  i64 kept;
  const Column* history;

  const i32* columns;
  i64 num_columns;
  i64 room;  // The bytes that a stage works in.

  i64 measures() const { return spread + averaged + peaked; }
};

// What going back over a job needs besides. That job kept all components in its history.
struct WayBack {
  // mutate maps the parents, and the gradients in the learned components and the log-gains, to
  // those in the parents. link maps a parent and a child to log f, and reverse_link takes the
  // gradient in that too. The last two may be null.
  Stage mutate, link, reverse_link;
  i64 room;
  double inherited;  // See Inheritance in recipe.py.
  i64 centred, candidates;

  // The gradients in the learned components and the log-weights: of each step, and before them.
  i64 learned;
  const Column *given, *found;
  const void* of_factors;  // (steps, series)

  i64 fixed, timed, substepped;    // How many sums the stages keep at each level.
  double *of_fixed, *of_changing;  // (series, fixed), (steps, series, timed + substeps·substepped)
};

struct Job {
  i64 stop;        // Set from another thread, to abandon the run.
  i64 remarkable;  // Set if there is a fault, or a log-factor or a maximum that is not ordinary.
  const Plan* plan;
  i64 steps;
  i64 threads, shares_series;  // Whether threads split each series, or take whole ones.
  Parallel parallel;
  const double *fixed, *timed, *substepped;
  const float* narrow;
  i64 timed_stride, substep_stride, substeps, fields;
  const u64* seeds;             // (steps)
  const unsigned char* active;  // (steps, series), or null.
  // (steps, series, fields): log-factors, ESSs, measures, variances, and any from the families.
  void* records;
  u64* faults;               // (steps, series)
  unsigned char* resampled;  // (steps, series), or null.
  const WayBack* way_back;

  // The addresses of the tensors follow in memory.
  char* tensor(i64 number) const { return reinterpret_cast<char* const*>(this + 1)[number]; }
  void remark() const { __atomic_store_n(const_cast<i64*>(&remarkable), 1, __ATOMIC_RELAXED); }
};

}  // namespace hsmc
