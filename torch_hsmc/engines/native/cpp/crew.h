// The threads that take one series through a job's steps, forward or backward, block by block.
#pragma once

#include "particles.h"

namespace hsmc {

class Crew {
 public:
  Team& team() { return team_; }

 protected:
  // What a stream of random numbers serves. Going back over a mutation draws that one's again.
  enum Purpose : u32 { MUTATION, MEASURE, TILT, SECOND_TILT, SELECTION, CANDIDATES };

  // Each thread gets `slots` arrays of one block, and `room` bytes for a stage to work in.
  Crew(const Job& job, i64 threads, i64 tasks, i64 slots, i64 room, bool& failed)
      : job_(job),
        plan_(*job.plan),
        size_(plan_.particles),
        padded_((size_ + LANES - 1) / LANES * LANES),
        blocks_((size_ + BLOCK - 1) / BLOCK),
        tasks_(lesser(blocks_, tasks)),
        here_{job, 0, 0},
        slots_(slots),
        room_(room),
        scratch_(threads * slots * lesser(BLOCK, padded_), failed),
        pointers_(threads * (2 * slots + 8), failed),
        rooms_(threads * room, failed),
        team_(threads, tasks_, failed) {}

  i64 cell() const { return here_.step * plan_.series + here_.series; }
  bool stopped() const { return __atomic_load_n(&job_.stop, __ATOMIC_RELAXED); }
  Key key(i64 first, Purpose purpose) const {
    return {job_.seeds[here_.step], u32(here_.series), u32(first / BLOCK), purpose};
  }

  template <class T>
  T* scratch(i64 rank, i64 slot) const {
    return reinterpret_cast<T*>(&scratch_[(rank * slots_ + slot) * lesser(BLOCK, padded_)]);
  }
  // A thread's lists of a stage's arrays.
  void** inputs(i64 rank) const { return &pointers_[rank * (2 * slots_ + 8)]; }
  void** outputs(i64 rank) const { return inputs(rank) + slots_; }

  // Call begin(start, end) for each task, and then work(first, count, rank) for each of its blocks.
  template <class Work, class Begin>
  void each_block(const Work& work, const Begin& begin) {
    team_.run([&](i64 task, i64 rank) {
      const i64 start = start_of(task), end = start_of(task + 1);
      if (!stopped()) begin(start, end);
      for (i64 first = start; first < end && !stopped(); first += BLOCK) {
        work(first, lesser(BLOCK, end - first), rank);
      }
    });
  }
  template <class Work>
  void each_block(const Work& work) {
    each_block(work, [](i64, i64) {});
  }
  i64 task_of(i64 first) const { return ((first / BLOCK + 1) * tasks_ - 1) / blocks_; }

  void call(Stage stage, Purpose purpose, i64 first, i64 count, i64 rank, Sums sums = {}) {
    const Shared shared = {job_.fixed,
                           job_.timed + here_.step * job_.timed_stride,
                           job_.substepped + here_.step * job_.substeps * job_.substep_stride,
                           job_.narrow,
                           job_.substep_stride,
                           plan_.columns + here_.series * plan_.num_columns};
    const u64 faults = stage({inputs(rank), outputs(rank), i32(count), shared, key(first, purpose),
                              &rooms_[rank * room_], sums});
    if (!faults) return;
    __atomic_or_fetch(&job_.faults[cell()], faults, __ATOMIC_RELAXED);
    job_.remark();
  }

  const Job& job_;
  const Plan& plan_;
  const i64 size_, padded_, blocks_, tasks_;
  Place here_;

 private:
  i64 start_of(i64 task) const {
    return task == tasks_ ? size_ : task ? task * blocks_ / tasks_ * BLOCK : 0;
  }

  const i64 slots_, room_;
  Array<u64> scratch_;
  Array<void*> pointers_;
  Array<char> rooms_;
  Team team_;
};

// Have a Pass, which is a Crew, run every series. False if memory ran out, or the job was stopped.
template <class Pass>
bool run_all(const Job& job) {
  i64 next = 0;
  const auto take_series = [&](Pass& pass) {
    while (!__atomic_load_n(&job.stop, __ATOMIC_RELAXED)) {
      const i64 series = __atomic_fetch_add(&next, 1, __ATOMIC_RELAXED);
      if (series >= job.plan->series) break;
      pass.run(series);
    }
  };
  if (job.shares_series) {
    bool failed = false;
    Pass pass(job, job.threads, failed);
    if (failed) return false;
    in_parallel(job.parallel, job.threads, [&](i64 rank) {
      if (rank) return pass.team().serve(rank);
      take_series(pass);
      pass.team().dismiss();
    });
  } else {
    in_parallel(job.parallel, job.threads, [&](i64) {
      bool failed = false;
      Pass pass(job, 1, failed);
      if (!failed) take_series(pass);
    });
  }
  return next >= job.plan->series;
}

}  // namespace hsmc
