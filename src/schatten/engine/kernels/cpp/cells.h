// What happens to each cell of a row: its units, the price of dropping it, and its weight.
#pragma once

#include "arithmetic.h"

namespace schatten::INSTRUCTIONS {

constexpr double kFurthest = 1e15;  // in units of the noise: the square still fits a float
constexpr float kNever = 1e33f, kLeastWeight = 1e-13f;  // a price; less would breed subnormals
constexpr float kSurelyKept = -45, kSurelyDropped = 80;   // a cell's cost, less the price's level

template <class D, class T>
inline T whitened(D value, D centre, D gain) {
    const D z = (value - centre) * gain;
    return T(z > D(kFurthest) ? D(kFurthest) : z < D(-kFurthest) ? D(-kFurthest) : z);
}

template <class D, class T>
void whiten(const Whitened<D, T>& data, Index i, Index first, Index count, T* __restrict z) {
    const D *x = data.values + i * data.n + first, *centre = data.centre + first;
    const D* gain = data.gain + first;
    for (Index j = 0; j < count; j++) z[j] = whitened<D, T>(x[j], centre[j], gain[j]);
}

// Some columns of a table of terms.
template <class T>
struct Terms {
    const T* at;
    Index stride;

    T operator()(int term, Index j) const { return at[term * stride + j]; }

    T rate(T z, Index j) const {
        T sum = 0;
#pragma GCC unroll 4
        for (int k = 0; k < kCommonValues; k++) {
            sum += either(z == (*this)(kCommon + k, j), (*this)(kRate + k, j), T(0));
        }
        return sum;
    }

    float density(T z, T rate, Index j) const {
        const Terms& term = *this;
        const T u = magnitude((z - term(kPivot, j)) * term(kSteepness, j));
        const T near = either(u < T(kFurthest), u, T(kFurthest));
        return float(term(kFloor, j) + term(kHeight, j) / (1 + near * near) + rate) + 1e-37f;
    }

    T level(T z, Index j) const {
        const Terms& term = *this;
        const bool usual = (z >= term(kUsualLow, j)) & (z <= term(kUsualHigh, j));
        return either(usual, T(kNever), either(z > term(kPivot, j), term(kAbove, j), term(kBelow, j)));
    }

    T price(T z, T rate, Index j) const { return level(z, j) - logarithm(density(z, rate, j)); }
};

// A stretch of a row. `residual` arrives holding the fit; `common` is added to.
template <class T>
struct Stretch {
    const T* z;
    T *residual, *weights, *squares, *common;
    Index count;
};

template <int Kind, class T>
void weigh_as(Stretch<T> row, Terms<T> terms, const Rules& rules, double scale, double* sums) {
    const T half = T(0.5 / scale), volume = T(0.5 * log(scale));
    const T clip = T(rules.clip * rules.clip * scale), gain = T(1 / rules.consistency);
    const T per_clip = Kind == kClipped ? 1 / clip : 0;
    T cost = 0, misfit = 0, kept = 0, seen = 0, energy = 0;
#pragma omp simd reduction(+ : cost, misfit, kept, seen, energy)
    for (Index j = 0; j < row.count; j++) {
        const T given = row.z[j], there = either(given == given, T(1), T(0));
        const T z = either(given == given, given, T(0));
        const T r = (z - row.residual[j]) * there, square = r * r + terms(kJitter, j);
        T w = there, paid = square * half + volume;
        if constexpr (Kind == kMixture) {
            // Both densities are taken relative to the greater of exp(-paid) and exp(-level).
            const T level = terms.level(z, j);
            const float gap = float(paid - level), density = terms.density(z, terms.rate(z, j), j);
            const bool open = (gap > kSurelyKept) & (gap < kSurelyDropped);
            const float lesser = either(open, decay(either(open, magnitude(gap), 0.f)), 0.f);
            const float valid = either(gap < 0, 1.f, lesser);
            const float both = valid + density * either(gap < 0, lesser, 1.f);
            w = there * T(either(valid > kLeastWeight * both, valid, 0.f) / both);
            paid = either(gap < 0, paid, level) - logarithm(both);
        }
        if constexpr (Kind == kClipped) {
            const T larger = either(square > clip, square, clip);
            w = there * clip / larger;
            paid = (w * square + clip * logarithm(float(larger * per_clip))) * half + volume;
        }
        if constexpr (Kind != kSquared) row.common[j] += either(terms.rate(z, j) > 0, there - w, T(0));
        const T counted = Kind == kClipped ? w * square * gain : w * square;
        row.residual[j] = w * r, row.weights[j] = w, row.squares[j] = counted;
        cost += there * paid, misfit += counted, kept += w, seen += there, energy += w * r * w * r;
    }
    sums[kCost] += cost, sums[kMisfit] += misfit, sums[kKept] += kept, sums[kSeen] += seen;
    sums[kEnergy] += energy;
}

template <class T>
void weigh(Stretch<T> row, Terms<T> terms, const Rules& rules, double scale, double* sums) {
    const auto form = rules.loss == kMixture ? weigh_as<kMixture, T>
                      : rules.loss == kClipped ? weigh_as<kClipped, T>
                                             : weigh_as<kSquared, T>;
    form(row, terms, rules, scale, sums);
}

inline double best_scale(double misfit, double count, const Rules& rules) {
    return least((misfit + rules.freedom) / (count + rules.freedom), rules.cap);
}

}  // namespace schatten::INSTRUCTIONS
