// What an update does to each column of long rows' loadings.
#pragma once

#include "lanes.h"

namespace schatten::INSTRUCTIONS {

template <class T>
void perform(const StepColumns<T>& job) {
    using L = Lanes<T>;
    constexpr Index kSpan = 96;  // columns, all of whose rows stay in the cache
    const Index n = job.n, d = job.d, k = d + 1, b = job.width, all = b + d;
    Buffer<T> V(d * kSpan), shares(kSpan), used(all * kSpan), gradient(k * kSpan), steps(k * kSpan);
    Buffer<T> mixed(job.n_mixed * kSpan), falls(kSpan);
    for (Index first = 0; first < n; first += kSpan) {
        const Index count = least(kSpan, n - first), span = rounded_up(count, L::kCount);
        const auto times = [span](const T* small, Index stride, Index rows, Index depth, const T* in, T* out) {
            product<T>({small, stride, 1}, in, kSpan, out, kSpan, rows, depth, span, false);
        };
        const auto each = [span](Index top, Index bottom, auto change) {
            for (Index a = top; a < bottom; a++)
                for (Index j = 0; j < span; j += L::kCount) change(a, j, a * kSpan + j);
        };
        const auto put = [&](T* to, const T* from, Index rows) {
            for (Index a = 0; a < rows; a++) memcpy(to + a * n + first, from + a * kSpan, count * sizeof(T));
        };
        for (Index a = 0; a < d; a++) memcpy(V + a * kSpan, job.V + a * n + first, count * sizeof(T));
        memcpy(shares, job.shares + first, count * sizeof(T));
        memset(falls, 0, kSpan * sizeof(T));

        times(job.gram + b, all, all, d, V, used);
        T* left = used;
        each(0, b, [&](Index a, Index j, Index at) {
            L::store(left + at, L::load(job.pull + a * job.padded + first + j) - L::load(used + at) * L::load(shares + j));
        });
        each(0, d, [&](Index, Index j, Index at) {
            L::add(falls + j, L::load(used + b * kSpan + at) * L::load(shares + j) * L::load(V + at));
        });
        times(job.doubt, d, d, d, V, gradient + kSpan);
        memcpy(gradient, left, kSpan * sizeof(T));
        each(1, k, [&](Index a, Index j, Index at) {
            const auto held = L::load(gradient + at) * L::load(shares + j) + job.ridge[a - 1] * L::load(V + at - kSpan);
            L::store(gradient + at, L::load(left + at) - held);
        });
        times(job.inverse, k, k, k, gradient, steps);
        each(0, k, [&](Index, Index j, Index at) {
            L::store(steps + at, L::load(steps + at) / most(L::load(shares + j), L::all(T(job.least_share))));
        });
        times(job.gram, all, k, k, steps, gradient);
        each(0, k, [&](Index, Index j, Index at) {
            const auto taken = 2 * L::load(left + at) - L::load(gradient + at) * L::load(shares + j);
            L::add(falls + j, L::load(steps + at) * taken);
        });
        times(job.mix, b, job.n_mixed, b, left, mixed);
        put(job.steps, steps, k), put(job.falls, falls, 1), put(job.mixed, mixed, job.n_mixed);
    }
}

}  // namespace schatten::INSTRUCTIONS
