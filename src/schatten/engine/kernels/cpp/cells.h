// What happens to each cell of a row: its units, and the price of dropping it.
#pragma once

#include "lanes.h"

namespace schatten::INSTRUCTIONS {

constexpr double kFurthest = 1e15;  // in units of the noise: the square still fits a float
constexpr float kNever = 1e33f;     // the price of a value that cannot be an error

template <class D, class T>
inline T whitened(D value, D centre, D gain) {
    return most(T(-kFurthest), least(T(kFurthest), T((value - centre) * gain)));  // NaN stays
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

    auto some(int term, Index j) const { return Lanes<T>::load(at + term * stride + j); }

    auto levels(typename Lanes<T>::Reals z, Index j) const {
        const auto usual = (z >= some(kUsualLow, j)) & (z <= some(kUsualHigh, j));
        return usual ? Lanes<T>::all(kNever) : z > some(kPivot, j) ? some(kAbove, j) : some(kBelow, j);
    }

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

inline double best_scale(double misfit, double count, const Rules& rules) {
    return least((misfit + rules.freedom) / (count + rules.freedom), rules.cap);
}

}  // namespace schatten::INSTRUCTIONS
