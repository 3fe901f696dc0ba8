// The same as runtime.cpp, for going back over a run. It is built only when a gradient is needed.
#include "reversal.h"

extern "C" __attribute__((visibility("default"))) bool run(const hsmc::Job* job) {
  return hsmc::run_all<hsmc::Reversal<HSMC_REAL>>(*job);
}
