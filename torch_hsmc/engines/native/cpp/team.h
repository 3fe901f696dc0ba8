// Threads that share a fixed number of tasks, pass after pass.
//
// There is no barrier. A pass ends when its tasks are done, whoever did them, so a thread that has
// lost its core to another process holds up no more than the one task that it has begun.
#pragma once

#include <pthread.h>
#include <stdlib.h>
#include <time.h>

#include "pack.h"

namespace hsmc {

// Zeroed memory on a cache line. It is null, and `failed` is set, if there is none.
template <class T>
class Array {
 public:
  Array(i64 size, bool& failed) : memory_(calloc(size * sizeof(T) + 64, 1)) { failed |= !memory_; }
  Array(const Array&) = delete;
  ~Array() { free(memory_); }
  T* data() const { return reinterpret_cast<T*>((reinterpret_cast<u64>(memory_) + 63) & ~63ULL); }
  T& operator[](i64 index) const { return data()[index]; }

 private:
  void* memory_;
};

// One thread's memory of its waits. After spinning in vain it sleeps at once, for more and more.
struct Patience {
  i64 sleeps_due = 0, penalty = 1;
};

// A count that threads can wait for. They spin briefly, which is all that a step takes on a quiet
// machine, and then sleep: on a busy one, the thread that they wait for needs their core.
class alignas(64) Gate {
 public:
  ~Gate() {
    pthread_cond_destroy(&changed_);
    pthread_mutex_destroy(&mutex_);
  }

  void add(i64 amount) {
    __atomic_add_fetch(&count_, amount, __ATOMIC_SEQ_CST);
    if (!__atomic_load_n(&sleepers_, __ATOMIC_SEQ_CST)) return;
    pthread_mutex_lock(&mutex_);
    pthread_mutex_unlock(&mutex_);
    pthread_cond_broadcast(&changed_);
  }

  // The count, once it is at least `least`.
  i64 reach(i64 least, Patience& patience) {
    if (count() >= least) return count();
    if (patience.sleeps_due) {
      --patience.sleeps_due;
    } else {
      for (const i64 until = nanoseconds() + SPIN_NANOSECONDS; nanoseconds() < until;) {
        if (count() < least) continue;
        patience.penalty -= patience.penalty > 1;
        return count();
      }
      patience.sleeps_due = patience.penalty;
      patience.penalty *= patience.penalty < 256 ? 2 : 1;
    }
    pthread_mutex_lock(&mutex_);
    __atomic_add_fetch(&sleepers_, 1, __ATOMIC_SEQ_CST);
    while (count() < least) pthread_cond_wait(&changed_, &mutex_);
    __atomic_sub_fetch(&sleepers_, 1, __ATOMIC_SEQ_CST);
    pthread_mutex_unlock(&mutex_);
    return count();
  }

 private:
  static constexpr i64 SPIN_NANOSECONDS = 100'000;
  i64 count() const { return __atomic_load_n(&count_, __ATOMIC_SEQ_CST); }
  static i64 nanoseconds() {
    timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1'000'000'000LL + now.tv_nsec;
  }

  i64 count_ = 0, sleepers_ = 0;
  pthread_mutex_t mutex_ = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t changed_ = PTHREAD_COND_INITIALIZER;
};

// GOMP_parallel, which every OpenMP library has.
using Parallel = void (*)(void (*)(void*), void*, unsigned threads, unsigned flags);

// Call work(rank) on torch's own threads. New ones would have to share cores with those, which spin
// for milliseconds after each of torch's operations. There may be fewer than were asked for.
template <class Work>
void in_parallel(Parallel parallel, i64 threads, const Work& work) {
  if (threads == 1) return work(0);
  struct Region {
    const Work& work;
    i64 ranks;
  } region = {work, 0};
  const auto enter = [](void* argument) {
    Region& own = *static_cast<Region*>(argument);
    own.work(__atomic_fetch_add(&own.ranks, 1, __ATOMIC_RELAXED));
  };
  parallel(enter, &region, unsigned(threads), 0);
}

// The thread of rank 0 calls run, and at last dismiss. Each of the others calls serve.
class Team {
 public:
  Team(i64 threads, i64 tasks, bool& failed)
      : threads_(threads), tasks_(tasks), claims_(tasks, failed) {}

  void serve(i64 rank) {
    Patience patience;
    for (i64 pass = 0; (pass = begun_.reach(pass + 1, patience)) < DISMISSED;) {
      take_tasks(pass, rank);
    }
  }

  void dismiss() { begun_.add(DISMISSED); }

  // Call work(task, rank) for every task, where rank names the thread.
  template <class Work>
  void run(const Work& work) {
    if (threads_ == 1) {
      for (i64 task = 0; task < tasks_; ++task) work(task, 0);
      return;
    }
    work_ = &work;
    call_ = [](const void* it, i64 task, i64 rank) { (*static_cast<const Work*>(it))(task, rank); };
    begun_.add(1);
    take_tasks(++passes_, 0);
    done_.reach(passes_ * tasks_, patience_);
  }

 private:
  static constexpr i64 DISMISSED = 1LL << 62;
  struct alignas(64) Counter {
    i64 value;
  };

  // Each thread starts on the same tasks at every pass, since its cache holds their particles.
  void take_tasks(i64 pass, i64 rank) {
    i64 done = 0;
    for (i64 tried = 0; tried < tasks_; ++tried) {
      const i64 task = (rank * tasks_ / threads_ + tried) % tasks_;
      i64 *claim = &claims_[task].value, before = pass - 1;
      if (__atomic_load_n(claim, __ATOMIC_RELAXED) == before &&
          __atomic_compare_exchange_n(claim, &before, pass, false, __ATOMIC_ACQUIRE,
                                      __ATOMIC_RELAXED)) {
        call_(work_, task, rank);
        ++done;
      }
    }
    if (done) done_.add(done);
  }

  const i64 threads_, tasks_;
  i64 passes_ = 0;
  Array<Counter> claims_;  // The last pass in which each task was taken.
  Gate begun_, done_;      // How many passes, and how many tasks.
  Patience patience_;
  const void* work_ = nullptr;
  void (*call_)(const void*, i64, i64) = nullptr;
};

}  // namespace hsmc
