// The loop of a whole filter, for any model. It is built once for each dtype of weights, named in
// HSMC_REAL, and is passed the model's stages.
#include "filter.h"

extern "C" __attribute__((visibility("default"))) bool run(const hsmc::Job* job) {
  return hsmc::run_all<hsmc::Filter<HSMC_REAL>>(*job);
}
