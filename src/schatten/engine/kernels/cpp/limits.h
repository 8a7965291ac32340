// Cells of which only a limit is known.
#pragma once

#include "weights.h"

namespace schatten::INSTRUCTIONS {

constexpr float kWrongLimit = 2e-5f, kAmple = 7, kFurthestRoom = 1e6f, kStraight = 30;

// For x >= 0: a normal density at x over its tail beyond x, less x. A rational fit, for x up to 30.
template <class Reals>
inline Reals past_mills(Reals x) {
    const Reals above = 0.79788463f + x * (0.56177897f + x * (0.19933373f + x * (0.039088513f + x * 0.0036952104f)));
    const Reals below = 1 + x * (1.1595176f + x * (0.64126985f + x * (0.20665234f + x * (0.039090653f + x * 0.0036951844f))));
    return above / below;
}

template <class D, class T>
void perform(const WeighLimits<D, T>& job) {
    using L = Lanes<T>;
    using Reals = typename L::Reals;
    const Whitened<D, T>& data = job.data;
    const T clip = T(job.rules.clip * job.rules.clip / 2);
    Buffer<T> z(kChunk), sides(kChunk), found(3 * kChunk);
    T *pulls = found, *weights = found + kChunk, *squares = found + 2 * kChunk;
    for (Index i = 0; i < data.m; i++) {
        const T deviation = T(root(job.scale[i])), gain = 1 / deviation;
        Reals costs{}, misfit{}, kept{}, energy{};
        for (Index first = 0; first < data.n; first += kChunk) {
            const Index count = least(kChunk, data.n - first), at = i * data.n + first;
            const Index span = rounded_up(count, L::kCount);
            whiten(data, i, first, count, static_cast<T*>(z));
            for (Index j = 0; j < count; j++) sides[j] = job.sides[at + j], z[j] = job.fit[at + j] - z[j];
            for (Index j = 0; j < count && job.roots; j++) z[j] *= job.roots[at + j];
            for (Index j = count; j < span; j++) sides[j] = 0;
            for (Index j = 0; j < span; j += L::kCount) {
                const Reals side = L::load(sides + j), one = L::all(1);
                Reals room = L::where(side != 0, side * L::load(z + j) * gain), w = side * side;
                room = least(most(room, L::all(-kFurthestRoom)), L::all(kAmple));
                const Reals x = most(room, -room), near = least(x, L::all(kAmple)), far = least(x, L::all(kStraight));
                const Reals past = x > kStraight ? 1 / (x + 2 / most(x, one)) : past_mills(far), hazard = x + past;
                const Reals density = L::exponential(near * near * T(-0.5)) * T(0.3989422804014327);
                const Reals inside = 1 - density / hazard, ratio = room < 0 ? hazard : density / inside;
                Reals cost = L::where(room < 0, x * x / 2 + T(0.9189385332046727));
                cost += L::logarithm(room < 0 ? hazard : 1 / inside);
                const Reals curvature = x > kStraight ? one : least(ratio * (room < 0 ? past : ratio + room), one);
                if (job.rules.loss == kClipped) {
                    const Reals excess = most(cost / clip, one);
                    w /= excess, cost = cost / excess + clip * L::logarithm(excess);
                } else if (job.rules.loss == kMixture) {
                    const Reals likely = L::exponential(-least(cost, L::all(40)));
                    w = L::where(cost < 40, w * likely / (likely + kWrongLimit));
                    cost = -L::logarithm(likely + kWrongLimit);
                }
                const Reals slope = ratio * deviation, pull = w * side * slope, weight = w * curvature;
                const Reals square = w * slope * slope;
                L::store(pulls + j, pull), L::store(weights + j, weight), L::store(squares + j, square);
                L::add(job.column_sums + kLimits * data.padded + first + j, weight);
                costs += side * side * cost, misfit += square, kept += weight, energy += pull * pull;
            }
            for (Index j = 0; j < count; j++) job.residual[at + j] += pulls[j];
            for (Index j = 0; j < count; j++) job.weights[at + j] += weights[j];
            for (Index j = 0; j < count; j++) job.squares[at + j] += squares[j];
        }
        double* sums = job.row_sums + i * kRowSums;
        sums[kCost] += L::sum(costs), sums[kMisfit] += L::sum(misfit), sums[kEnergy] += L::sum(energy);
        sums[kKept] += L::sum(kept), sums[kSeen] += L::sum(kept);
    }
}

}  // namespace schatten::INSTRUCTIONS
