// An iteration of principal component pursuit on some rows.
#pragma once

#include "sweep.h"

namespace schatten::INSTRUCTIONS {

template <class T, bool Paired>
void pursue(const T* data, T* fit, T* clean, T* dual, Index count, const Pursuing& rules, double* squares) {
    const T limit = T(rules.limit), trust = T(rules.trust);
    const T relaxation = T(rules.relaxation), decay = T(rules.decay);
    T infeasibility = 0, movement = 0, size = 0;
    alignas(64) T misses[Paired ? kPiece : 1] = {}, sizes[Paired ? kPiece : 1];
    if constexpr (Paired) {
        for (Index j = 0; j < count; j++)
            misses[j] = clipped(trust * (data[j] - clean[j] - (relaxation * (fit[j] - clean[j]) - dual[j])), T(1e18));
        pair_sizes(misses, sizes, count);
    }
#pragma omp simd reduction(+ : infeasibility, movement, size)
    for (Index j = 0; j < count; j++) {
        const T apart = fit[j] - clean[j], ahead = relaxation * apart - dual[j];
        const T residual = trust * (data[j] - clean[j] - ahead);
        const T cut = Paired ? misses[j] * least(limit / most(sizes[j], T(1e-30)), T(1))
                             : least(most(residual, -limit), limit);
        const T kept = residual == residual ? cut : 0;
        const T change = ahead + kept, next = clean[j] + change;
        clean[j] = next, dual[j] = kept * decay, fit[j] = next + kept * decay;
        infeasibility += apart * apart, movement += change * change, size += kept * kept;
    }
    squares[0] += infeasibility, squares[1] += movement, squares[2] += size;
}

template <class D, class T>
void perform(const PursuitStep<D, T>& job) {
    const D gain = D(job.rules.gain);
    const auto form = job.rules.paired ? pursue<T, true> : pursue<T, false>;
    const int64_t *hidden = job.hidden, *end = hidden + job.n_hidden;
    sweep(job.factors, [&](T* fit, Index at, Index count) {
        alignas(64) T data[kPiece];
        for (Index j = 0; j < count; j++) data[j] = T(job.values[at + j] * gain);
        for (; hidden != end && *hidden < at + count; hidden++) data[*hidden - at] = T(NAN);
        form(data, fit, job.clean + at, job.dual + at, count, job.rules, job.squares);
    });
}

}  // namespace schatten::INSTRUCTIONS
