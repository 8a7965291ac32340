// An iteration of the paper's four algorithms on some rows.
#pragma once

#include "sweep.h"

namespace schatten::INSTRUCTIONS {

// In cut-offs, half (order 2) or two-thirds (order 3) thresholding lowers `size` by `lost * y`, where
// `(size - lost * y) * y^order = 1`. The closed forms need `acos` and `cosh`, which do not vectorise.
template <int Order, class T>
inline T newton(T y, T size, T lost) {
    const T power = Order == 2 ? y : y * y, x = size - lost * y;
    return y - (x * y * power - 1) / (power * (Order * x - lost * y));
}

// To float's precision. A float's bits are nearly its logarithm: that is the start.
template <int Order>
inline float rough_root(float size, float lost) {
    float y = size - 1.2f * lost / size;
    int32_t bits;
    memcpy(&bits, &y, 4);
    bits = int32_t(float(0x3f7a0000) * (1 + 1.f / Order) - float(bits) * (1.f / Order));
    memcpy(&y, &bits, 4);
    return newton<Order>(newton<Order>(y, size, lost), size, lost);
}

template <int Order, class T, bool Paired>
void split(const T* data, T* fit, T* A, Index apart, Index count, const Splitting& rules, double* squares) {
    constexpr double kLost = Order == 2 ? 0.2721655269759087 : 0.3968502629920499;  // the slope at 1
    const T lost = T(kLost), decay = T(rules.decay), cutoff = T(rules.cutoff), inverse = 1 / cutoff;
    const auto in_cutoffs = [=](T x) { return least(most(magnitude(x) * inverse, T(1)), T(1e15)); };
    T *B = A + apart, *S = B + apart, coupling = 0, constraint = 0, misfit = 0;
    alignas(64) float roots[kPiece];
    alignas(64) T sizes[Paired ? kPiece : 1];
    // Three short loops keep more vectors in flight than one long one.
#pragma omp simd
    for (Index j = 0; j < count; j++) {
        const T d = data[j] == data[j] ? data[j] : 0;
        S[j] = (d - fit[j] - A[j] + S[j] - B[j]) / 2;  // D - L - B
        roots[j] = float(in_cutoffs(S[j]));
    }
    if constexpr (Paired) {
        pair_sizes(S, sizes, count);
        for (Index j = 0; j < count; j++) roots[j] = float(in_cutoffs(sizes[j]));
    }
#pragma omp simd
    for (Index j = 0; j < count; j++) roots[j] = rough_root<Order>(roots[j], float(kLost));
#pragma omp simd reduction(+ : coupling, constraint, misfit)
    for (Index j = 0; j < count; j++) {
        const T x = data[j], d = x == x ? x : 0, rest = S[j];
        const T size = Paired ? sizes[j] : magnitude(rest);
        T y = roots[j];
        if constexpr (sizeof(T) > sizeof(float)) y = newton<Order>(y, in_cutoffs(size), lost);
        const T loss = lost * y * cutoff;
        const T shrunk = rest - (Paired ? loss * (rest / most(size, cutoff)) : rest < 0 ? -loss : loss);
        const T sparse = x != x ? rest : size > cutoff ? shrunk : 0;
        const T low_rank = d - rest - B[j], gap = fit[j] - low_rank, excess = low_rank + sparse - d;
        const T a = (A[j] + gap) * decay, residual = x == x ? d - fit[j] : 0;
        A[j] = a, B[j] = (B[j] + excess) * decay, S[j] = sparse, fit[j] = low_rank - a;
        coupling += gap * gap, constraint += excess * excess, misfit += residual * residual;
    }
    squares[0] += coupling, squares[1] += constraint, squares[2] += misfit;
}

template <class T>
void complete(const T* data, T* fit, T* A, Index, Index count, const Splitting& rules, double* squares) {
    const T decay = T(rules.decay), trust = T(rules.trust);
    T coupling = 0, misfit = 0;
#pragma omp simd reduction(+ : coupling, misfit)
    for (Index j = 0; j < count; j++) {
        const T x = data[j], miss = x - fit[j], residual = x == x ? miss : 0;
        const T gap = -A[j] - (x == x ? trust : 0) * (residual - A[j]), a = (A[j] + gap) * decay;
        A[j] = a, fit[j] = fit[j] - gap - a;
        coupling += gap * gap, misfit += residual * residual;
    }
    squares[0] += coupling, squares[2] += misfit;
}

template <class D, class T>
void perform(const AdmmStep<D, T>& job) {
    const Splitting& rules = job.rules;
    const auto form = rules.order == 2   ? (rules.paired ? split<2, T, true> : split<2, T, false>)
                      : rules.order == 3 ? (rules.paired ? split<3, T, true> : split<3, T, false>)
                                         : complete<T>;
    const D gain = D(rules.gain), bound = D(rules.bound);
    sweep(job.factors, [&](T* fit, Index at, Index count) {
        alignas(64) T data[kPiece];
        for (Index j = 0; j < count; j++) data[j] = T(clipped(job.values[at + j], bound) * gain);
        form(data, fit, job.state + at, job.apart, count, rules, job.squares);
    });
}

}  // namespace schatten::INSTRUCTIONS
