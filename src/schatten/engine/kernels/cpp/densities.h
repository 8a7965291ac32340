// The rounds of EM by which the priors for errors learn from a sample of scores.
#pragma once

#include "lanes.h"

namespace schatten::INSTRUCTIONS {

// A copy of some rows in whole vectors, which end in repeats of a row's first entry.
template <class T>
struct Filled {
    const Index stride;
    Buffer<T> entries;

    Filled(const T* table, Index rows, Index width)
        : stride(rounded_up(width, Lanes<T>::kCount)), entries(rows * stride, kUnset) {
        for (Index i = 0; i < rows; i++)
            for (Index j = 0; j < stride; j++) entries[i * stride + j] = table[i * width + (j < width ? j : 0)];
    }
    auto operator()(Index i, Index j) const { return Lanes<T>::load(entries + i * stride + j); }
    void end_in_zeros(Index i, Index width) {
        for (Index j = width; j < stride; j++) entries[i * stride + j] = 0;
    }
};

inline void perform(const FitMixture& job) {
    using L = Lanes<double>;
    using Reals = L::Reals;
    enum { kSquare, kMass, kFirst, kSecond };
    constexpr double kBoxArea = 1.8554386672600786, kFaintest = 200;
    Filled<double> points(job.points, 4, job.n);
    points.end_in_zeros(kMass, job.n);
    const MixtureRules& rules = job.rules;
    double &near = job.box[0], &reach = job.box[1];
    for (Index c = 0; c < job.count; c++) {
        const auto fact = [&](Index row) -> double& { return job.candidates[row * job.count + c]; };
        const double nu = fact(0), height = fact(1);
        double &variance = fact(2), &first = fact(3), &second = fact(4);
        const bool last = c == job.count - 1;
        for (int round = 1; round <= rules.rounds; round++) {
            const double rest = (1 - first - second - (last ? near : 0)) / root(variance);
            const double gain = 1 / (nu * variance), lid = near / kBoxArea / root(reach), per_reach = 1 / reach;
            Reals firsts{}, seconds{}, pulls{}, squares{}, nears{}, cubes{}, logs{};
            for (Index j = 0; j < job.n; j += L::kCount) {
                const Reals square = points(kSquare, j), ratio = 1 + square * gain;
                const Reals power = most(height - (nu + 1) / 2 * L::logarithm(ratio), L::all(-kFaintest));
                const Reals valid = L::exponential(power) * rest, capped = least(square, L::all(1e30));
                Reals total = valid + first * points(kFirst, j) + second * points(kSecond, j) + 1e-150, boxed{};
                if (const Reals x = capped * per_reach; last)
                    total += boxed = L::exponential(-least(x * x * x, L::all(80))) * lid;
                const Reals each = points(kMass, j) / total, pull = each * valid / ratio;
                firsts += each * points(kFirst, j), seconds += each * points(kSecond, j);
                pulls += pull, squares += pull * square;
                if (last) nears += boxed * each, cubes += boxed * each * capped * capped * capped;
                if (round == rules.rounds) logs += points(kMass, j) * L::logarithm(total);
            }
            first = first * L::sum(firsts) + rules.least_share;
            second = second * L::sum(seconds) + rules.least_share;
            const double cut = least(rules.most_errors / (first + second), 1.);
            first *= cut, second *= cut, fact(5) = L::sum(logs);
            variance = L::sum(squares) / (L::sum(pulls) + 1e-300) + rules.least_variance;
            if (!last) continue;
            reach = cbrt(6 * L::sum(cubes) / (L::sum(nears) + 1e-30));
            reach = most(reach, rules.least_box * rules.least_box * variance);
            near = least(L::sum(nears), most(rules.most_errors - first - second, 0.));
        }
    }
}

inline void perform(const FitTails& job) {
    using L = Lanes<float>;
    using Reals = L::Reals;
    enum { kEnd, kMiddle, kCells, kErrors };
    enum { kStart, kUsualLength, kTelling };
    const Index n = job.n, depth = job.n_bins, count = job.n_shapes;
    const Filled<float> bins(job.bins, 4 * depth, n);
    Filled<float> sides(job.sides, 3, n);
    sides.end_in_zeros(kTelling, n);
    const Index stride = sides.stride;
    Buffer<float> lengths(count * stride), valids(count * stride), beliefs(count * stride), sum(stride);
    const auto survival = [](Reals ratio, float shape) {
        const Reals logs = L::logarithm(most(1 + ratio * shape, L::all(1e-4f)));
        return L::exponential(most(logs * (-1 / shape), L::all(-40)));
    };
    double n_seen = 0, room = 0, &share = *job.share;
    for (Index j = 0; j < n; j += L::kCount) {
        Reals cells{}, errors{};
        for (Index b = 0; b < depth; b++) cells += bins(kCells * depth + b, j), errors += bins(kErrors * depth + b, j);
        n_seen += L::sum(cells * sides(kTelling, j)), room += L::sum(errors * sides(kTelling, j));
        for (Index s = 0; s < count; s++)
            L::store(valids + s * stride + j, cells), L::store(lengths + s * stride + j, sides(kUsualLength, j));
    }
    const float prior_cells = float(job.rules.length_cells);
    for (int round = 0; round < job.rules.rounds; round++) {
        double n_errors = n_seen;
        for (Index j = 0; j < n; j += L::kCount) {
            Reals best = L::all(-INFINITY), total{}, kept{};
            for (Index s = 0, at = j; s < count; s++, at += stride) {
                const float shape = job.shapes[s];
                const Reals gain = 1 / L::load(lengths + at), valid = L::load(valids + at);
                Reals before = L::all(1), belief = job.shapes[count + s] - valid, owned{}, reach{};
                for (Index b = 0; b < depth; b++) {
                    const Reals after = survival(bins(kEnd * depth + b, j) * gain, shape);
                    const Reals cells = bins(kCells * depth + b, j), middle = bins(kMiddle * depth + b, j);
                    const Reals tail = most(before - after, Reals{}) * valid;
                    const Reals both = tail + (float(share) * bins(kErrors * depth + b, j) + 1e-30f);
                    const Reals own = cells * (tail / both);
                    belief += cells * L::logarithm(both), owned += own, before = after;
                    reach += own * middle / most(1 + middle * gain * shape, L::all(0.2f));
                }
                reach = (1 + shape) * reach + prior_cells * sides(kUsualLength, j);
                L::store(lengths + at, reach / (owned + prior_cells));
                L::store(valids + at, owned), L::store(beliefs + at, belief), best = most(best, belief);
            }
            for (Index at = j; at < count * stride; at += stride) {
                const Reals belief = L::exponential(most(L::load(beliefs + at) - best, L::all(-30)));
                L::store(beliefs + at, belief), total += belief, kept += belief * L::load(valids + at);
            }
            L::store(sum + j, total), n_errors -= L::sum(kept / total * sides(kTelling, j));
        }
        share = least((n_errors + job.rules.share * job.rules.share_cells) / (room + job.rules.share_cells), 0.5);
    }
    Buffer<float> line(stride);
    for (Index g = 0; g < job.n_grid; g++) {
        for (Index j = 0; j < n; j += L::kCount) {
            const Reals beyond = most(job.grid[g] - sides(kStart, j), Reals{});
            Reals density{};
            for (Index s = 0, at = j; s < count; s++, at += stride) {
                const Reals length = L::load(lengths + at), mass = L::load(beliefs + at) * L::load(valids + at);
                const Reals there = most(length + job.shapes[s] * beyond, 1e-4f * length);
                density += survival(beyond / length, job.shapes[s]) * mass / there;
            }
            L::store(line + j, density / L::load(sum + j));
        }
        memcpy(job.density + g * n, line, n * sizeof(float));
    }
}

}  // namespace schatten::INSTRUCTIONS
