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
            const auto pull = L::load(job.pull + a * job.padded + first + j);
            L::store(left + at, pull - L::load(used + at) * L::load(shares + j));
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

// Factors L D L' on many small matrices side by side, one in each lane of a vector.
template <class T>
void perform(const SolveColumns<T>& job) {
    using L = Lanes<T>;
    typedef T Reals __attribute__((vector_size(kVectorBytes), may_alias));
    const Index n = job.n, d = job.d, k = d + 1, size = k * (k + 1) / 2, padded = rounded_up(n, kPadding);
    const T rounding = T(sizeof(T) == 4 ? 0x1p-23 : 0x1p-52);
    Buffer<T> store((2 * size + 3 * k) * L::kCount);
    Reals *gram = reinterpret_cast<Reals*>(static_cast<T*>(store)), *A = gram + size, *V = A + size;
    Reals *step = V + k, *gains = step + k;
    for (Index first = 0; first < n; first += L::kCount) {
        const Index count = least(L::kCount, n - first);
        Reals leverage{}, fall{};
        for (Index a = 0; a < k; a++) step[a] = L::load(job.pull + a * padded + first);
        for (Index lane = 0; lane < L::kCount; lane++) {
            const Index j = first + least(lane, count - 1);
            const T* doubt = job.uncertainty + j * (size - k);
            for (Index at = 0; at < size; at++) gram[at][lane] = job.grams[j * size + at];
            for (Index a = 1, at = 1; a < k; at += ++a) {
                for (Index b = 1; b <= a; b++) A[at + b][lane] = *doubt++;
                V[a][lane] = job.V[(a - 1) * n + j];
            }
            A[0][lane] = job.centres[j] + T(1e-6), step[0][lane] -= job.centres[n + j];
        }
        for (Index a = 1, at = 1; a < k; at += ++a) {
            Reals held{};
            for (Index b = 1; b < a; b++) held += A[at + b] * V[b], step[b] -= A[at + b] * V[a];
            leverage += (2 * held + A[at + a] * V[a]) * V[a];
            A[at] = Reals{}, A[at + a] += job.ridge[a - 1], step[a] -= held + A[at + a] * V[a];
        }
        for (Index a = 0, at = 0; a < k; at += ++a) {
            Reals *line = A + at, whole = (line[a] + gram[at + a]) * (1 + 32 * rounding) + T(1e-30), pivot = whole;
            for (Index b = 0, above = 0; b < a; above += ++b) {
                Reals sums[2] = {line[b] + gram[at + b], Reals{}};
                Index c = 0;
                for (; c + 1 < b; c += 2) sums[0] -= line[c] * A[above + c], sums[1] -= line[c + 1] * A[above + c + 1];
                line[b] = sums[0] + (c < b ? sums[1] - line[c] * A[above + c] : sums[1]);
            }
            for (Index b = 0; b < a; b++) {
                const Reals factor = line[b] * gains[b];
                pivot -= factor * line[b], step[a] -= factor * step[b], line[b] = factor;
            }
            gains[a] = 1 / (pivot > whole * (8 * rounding) ? pivot : whole * (8 * rounding));
        }
        for (Index a = 0; a < k; a++) step[a] *= gains[a];
        for (Index a = d; a > 0; a--)
            for (Index b = 0, at = a * (a + 1) / 2; b < a; b++) step[b] -= A[at + b] * step[a];
        for (Index a = 0, at = 0; a < k; at += ++a) {
            Reals taken = gram[at + a] * step[a] / 2;
            for (Index b = 0; b < a; b++) taken += gram[at + b] * step[b];
            fall += 2 * step[a] * (L::load(job.pull + a * padded + first) - taken);
            memcpy(job.steps + a * n + first, step + a, count * sizeof(T));
        }
        memcpy(job.falls + first, &fall, count * sizeof(T));
        memcpy(job.falls + n + first, &leverage, count * sizeof(T));
    }
}

template <class T>
void perform(const OuterProducts<T>& job) {
    T* out = job.packed;
    for (Index i = 0; i < job.m; i++) {
        const T* row = job.rows + i * job.stride;
        for (Index a = 0; a < job.d; out += ++a)
#pragma omp simd
            for (Index b = 0; b <= a; b++) out[b] = row[a] * row[b];
    }
}

}  // namespace schatten::INSTRUCTIONS
