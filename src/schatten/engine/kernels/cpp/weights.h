// The weight of each cell of a long row, and what the row then costs.
#pragma once

#include "cells.h"

namespace schatten::INSTRUCTIONS {

// Columns whose terms stay in the first cache while rows pass. The mantissas of so many cells
// can be multiplied without overflow, which spares each its logarithm.
constexpr Index kChunk = 192;
constexpr float kLeastWeight = 1e-13f;                   // less would breed subnormals
constexpr float kSurelyKept = 45, kSurelyDropped = -80;  // the price's level, less a cell's cost

template <class T>
struct Scale {
    T variance, half, volume;

    Scale() = default;
    explicit Scale(double t) : variance(T(t)), half(T(0.5 / t)), volume(T(0.5 * log(t))) {}
};

// Whole vectors of a row. `residual` arrives holding the fit; `weights` and `common` are added to.
template <class T>
struct Stretch {
    const T* z;
    T *residual, *squares, *weights, *common;
    Index count;
};

// `Common` says that some values have a rate of their own, and `Sided` that the level varies.
template <class T, int Kind, bool Common, bool Sided, bool Paired = false>
void weigh_as(Stretch<T> row, Terms<T> terms, const Rules& rules, Scale<T> scale, double* sums) {
    using L = Lanes<T>;
    using Reals = typename L::Reals;
    const T clip = T(rules.clip * rules.clip) * scale.variance, per_clip = Kind == kClipped ? 1 / clip : 0;
    const auto shared = [](Reals x) { return Paired ? L::in_pairs(x) : x; };
    const Reals one = L::all(1);
    Reals cost{}, misfit{}, kept{}, seen{}, energy{}, mantissas = one;
    alignas(64) T valid[kChunk];

    // Two short loops overlap their steps far better than one long one.
    for (Index j = 0; Kind == kMixture && j < row.count; j += L::kCount) {
        const Reals z = L::load(row.z + j), r = L::where(z == z, z - L::load(row.residual + j));
        const Reals paid = shared(r * r + terms.some(kJitter, j)) * scale.half + scale.volume;
        const Reals level = least(shared(Sided ? terms.levels(z, j) : terms.some(kBelow, j)), paid + kSurelyKept);
        const Reals lead = level - paid;
        L::store(valid + j, L::where(lead > kSurelyDropped, L::exponential(lead)));
        L::store(row.squares + j, level);
    }
    for (Index j = 0; j < row.count; j += L::kCount) {
        const Reals z = L::load(row.z + j);
        const auto there = z == z;
        const Reals r = L::where(there, z - L::load(row.residual + j)), present = L::where(there, one);
        const Reals square = r * r + terms.some(kJitter, j);
        Reals w = present, rate{};
        if constexpr (Common)
#pragma GCC unroll 4
            for (int k = 0; k < kCommonValues; k++)
                rate += L::where(z == terms.some(kCommon + k, j), terms.some(kRate + k, j));
        if constexpr (Kind == kMixture) {
            const Reals u = (z - terms.some(kPivot, j)) * terms.some(kSteepness, j), odds = L::load(valid + j);
            const Reals wrong = terms.some(kHeight, j) / least(1 + u * u, L::all(T(kFurthest * kFurthest)));
            const Reals density = terms.some(kFloor, j) + T(1e-37) + wrong;
            const Reals both = odds + shared(Common ? density + rate : density);
            w = L::where(there & (odds > kLeastWeight * both), odds) / both;
            mantissas *= L::mantissa(L::where(there, both));
            cost += L::where(there, L::load(row.squares + j) - L::kLogTwo * L::exponent(both));
        }
        if constexpr (Kind == kClipped) {
            const Reals excess = most(L::where(there, shared(square)) * per_clip, one);
            w = present / excess;
            mantissas *= L::mantissa(excess), cost += L::exponent(excess);
        }
        if constexpr (Common) L::add(row.common + j, L::where(rate > 0, present - w));
        const Reals pull = w * r, counted = w * square;
        L::store(row.residual + j, pull), L::add(row.weights + j, w);
        L::store(row.squares + j, Kind == kClipped ? counted * T(1 / rules.consistency) : counted);
        misfit += counted, kept += w, seen += present, energy += pull * pull;
    }
    const double squares = L::sum(misfit), count = L::sum(seen);
    if constexpr (Kind == kMixture) sums[kCost] += L::sum(cost - L::logarithm(mantissas));
    else sums[kCost] += squares * scale.half + count * scale.volume;
    if constexpr (Kind == kClipped)
        sums[kCost] += L::sum(cost * L::kLogTwo + L::logarithm(mantissas)) * clip * scale.half;
    sums[kMisfit] += Kind == kClipped ? squares / rules.consistency : squares;
    sums[kKept] += L::sum(kept), sums[kSeen] += count, sums[kEnergy] += L::sum(energy);
}

// Picks the plainest loop that the terms allow.
template <class T>
class Weigher {
   public:
    template <class D>
    Weigher(const Whitened<D, T>& data, const Rules& rules) : rules_(rules) {
        const Terms<T> term{data.terms, data.padded};
        int common = 0, sided = 0;
        for (int k = 0; k < kCommonValues && rules.loss != kSquared; k++)
            for (Index j = 0; j < data.n; j++) common |= term(kRate + k, j) != 0;
        for (Index j = 0; j < data.n && rules.loss == kMixture; j++)
            sided |= (term(kBelow, j) != term(kAbove, j)) | (term(kUsualLow, j) <= term(kUsualHigh, j));
        terms_read = common || rules.paired ? kTerms : rules.loss == kMixture ? kCommon : kJitter + 1;
        if (rules.loss == kSquared) form_ = weigh_as<T, kSquared, false, false>;
        else if (rules.paired && rules.loss == kClipped) form_ = weigh_as<T, kClipped, true, false, true>;
        else if (rules.paired) form_ = weigh_as<T, kMixture, true, true, true>;
        else if (rules.loss == kClipped)
            form_ = common ? weigh_as<T, kClipped, true, false> : weigh_as<T, kClipped, false, false>;
        else if (sided)
            form_ = common ? weigh_as<T, kMixture, true, true> : weigh_as<T, kMixture, false, true>;
        else form_ = common ? weigh_as<T, kMixture, true, false> : weigh_as<T, kMixture, false, false>;
    }

    void operator()(Stretch<T> row, Terms<T> terms, Scale<T> scale, double* sums) const {
        form_(row, terms, rules_, scale, sums);
    }

    int terms_read;

   private:
    const Rules rules_;
    void (*form_)(Stretch<T>, Terms<T>, const Rules&, Scale<T>, double*);
};

}  // namespace schatten::INSTRUCTIONS
