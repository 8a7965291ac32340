// Compiled once for each set of instructions, which INSTRUCTIONS names.
#include "admm.h"
#include "columns.h"
#include "densities.h"
#include "limits.h"
#include "long_rows.h"
#include "pursuit.h"
#include "reading.h"
#include "short_rows.h"

namespace schatten::INSTRUCTIONS {

template <class Job>
void run(const Job& job) {
    perform(job);
}

#define FOR_EACH_TYPE(Job)                 \
    template void run(const Job<float>&); \
    template void run(const Job<double>&);
#define FOR_EACH_PAIR(Job)                         \
    template void run(const Job<float, float>&);  \
    template void run(const Job<float, double>&); \
    template void run(const Job<double, float>&); \
    template void run(const Job<double, double>&);

FOR_EACH_PAIR(Weigh)
FOR_EACH_PAIR(WeighLimits)
FOR_EACH_PAIR(SharedStep)
FOR_EACH_TYPE(StepColumns)
FOR_EACH_TYPE(SolveColumns)
FOR_EACH_TYPE(OuterProducts)
FOR_EACH_TYPE(ShortRows)
FOR_EACH_TYPE(Invert)
FOR_EACH_TYPE(SampledProduct)
FOR_EACH_TYPE(Scan)
FOR_EACH_TYPE(Transpose)
FOR_EACH_TYPE(Describe)
FOR_EACH_PAIR(AdmmStep)
FOR_EACH_PAIR(PursuitStep)
FOR_EACH_TYPE(AddGram)
template void run(const FitMixture&);
template void run(const FitTails&);

}  // namespace schatten::INSTRUCTIONS
