// The first look at the data.
#pragma once

#include "arithmetic.h"

namespace schatten::INSTRUCTIONS {

template <class D>
void perform(const Scan<D>& job) {
    const Index n = job.n;
    Buffer<D> counts(n), low(n), high(n);
    for (Index j = 0; j < n; j++) low[j] = D(INFINITY), high[j] = D(-INFINITY);
    for (Index i = 0; i < job.m; i++) {
        const D* x = job.values + i * n;
        D seen = 0;
#pragma omp simd reduction(+ : seen)
        for (Index j = 0; j < n; j++) {
            const D there = x[j] == x[j] ? 1 : 0;
            seen += there, counts[j] += there;
            low[j] = least(x[j], low[j]), high[j] = most(x[j], high[j]);
        }
        job.row_counts[i] = float(seen);
    }
    for (Index j = 0; j < n; j++) {
        job.columns[j] += counts[j];
        job.columns[n + j] = least<double>(low[j], job.columns[n + j]);
        job.columns[2 * n + j] = most<double>(high[j], job.columns[2 * n + j]);
    }
}

template <class D, Index Count>
void shuffle(const D (&cards)[Count], D (&out)[Count]) {
    for (Index k = 0; k < Count / 2; k++) out[2 * k] = cards[k], out[2 * k + 1] = cards[Count / 2 + k];
}

template <class D>
void perform(const Transpose<D>& job) {
    constexpr Index kSide = 16;
    D square[kSide * kSide], turned[kSide * kSide];
    const Index band = sizeof(D) == 4 ? 4 * kSide : kSide;
    for (Index first = 0; first < job.m; first += band)
        for (Index left = 0; left < job.n; left += kSide)
            for (Index top = first; top < least(first + band, job.m); top += kSide) {
                const Index rows = least(kSide, job.m - top), columns = least(kSide, job.n - left);
                const D* from = job.values + top * job.stride + left;
                D* to = job.out + left * job.out_stride + top;
                for (Index i = 0; i < rows && left + 3 * kSide <= job.n; i++)
                    for (Index j = 2 * kSide; j < 3 * kSide; j += 64 / sizeof(D))
                        __builtin_prefetch(from + i * job.stride + j);
                if (sizeof(D) > 4 || rows < kSide || columns < kSide) {
                    for (Index j = 0; j < columns; j++)
                        for (Index i = 0; i < rows; i++) to[j * job.out_stride + i] = from[i * job.stride + j];
                    continue;
                }
                // Four perfect shuffles make the transpose, and each is a plain loop over vectors.
                for (Index i = 0; i < kSide; i++)
                    memcpy(square + i * kSide, from + i * job.stride, sizeof(D) * kSide);
                for (int twice = 0; twice < 2; twice++) shuffle(square, turned), shuffle(turned, square);
                for (Index j = 0; j < kSide; j++)
                    memcpy(to + j * job.out_stride, square + j * kSide, sizeof(D) * kSide);
            }
}

// A column's observed values, in order. The constants are those of the reference.
template <class D>
struct Ordered {
    const D* values;
    Index count;

    // A quantile of the distances from the pivot, among the values that differ from it.
    double distance(double pivot, Index low, Index high, double share) const {
        const Index wanted = Index(share * double(low + count - high)) + 1;
        Index fewest = most<Index>(wanted - (count - high), 0), limit = least(wanted, low + 1);
        while (fewest < limit) {  // how many of the nearest lie below
            const Index below = (fewest + limit) / 2;
            if (pivot - values[low - below] < values[high + wanted - below - 1] - pivot)
                fewest = below + 1;
            else
                limit = below;
        }
        const double under = fewest ? pivot - values[low - fewest + 1] : 0;
        return most(under, fewest < wanted ? values[high + wanted - fewest - 1] - pivot : 0);
    }

    Index deviations(double pivot, double& narrow, double& bulk) const {
        Index less = 0, high = 0;
        for (Index k = 0; k < count; k++) less += values[k] < pivot, high += values[k] <= pivot;
        const Index others = less + count - high;
        narrow = others ? distance(pivot, less - 1, high, 0.5) / 0.6745 : 0;
        bulk = others ? distance(pivot, less - 1, high, 0.85) / 1.44 : 0;
        return others;
    }

    void moments(double mode, Index ties, double* out) const {
        const double low = values[(count - 1) / 2], median = low + (values[count / 2] - low) / 2;
        double narrow, bulk, kept = 0, total = 0, squares = 0;
        const Index others = deviations(median, narrow, bulk);
        out[0] = out[2] = median, out[1] = out[3] = 0;
        if (!others || (others == 1 && count > 4 && median != 0)) return;
        const double apart = magnitude(mode - median);
        if (4 * ties >= count && ties >= 4 && apart > 0 && apart <= narrow) deviations(mode, narrow, bulk);
        const double unit = least(bulk, 4 * narrow);
#pragma omp simd reduction(+ : kept, total, squares)
        for (Index k = 0; k < count; k++) {
            const double z = (values[k] - median) / unit, near = magnitude(z) <= 4 ? z : 0;
            kept += magnitude(z) <= 4 ? 1 : 0, total += near, squares += near * near;
        }
        const double mean = total / kept;
        out[1] = narrow, out[2] = median + unit * mean;
        out[3] = unit * root(most(squares / kept - mean * mean, 0.));
    }

    void describe(double* out) const {
        Index distinct = 0, single = 0, commonest = 0, rarest = count, first = 0, low = count, high = -1;
        double mode = 0, repeated = -INFINITY, step = INFINITY;
        for (Index k = 0; k < count; k++) {
            if (k + 1 < count && values[k + 1] == values[k]) continue;
            const Index ties = k + 1 - first;
            first = k + 1, distinct++, single += ties == 1, rarest = least(rarest, ties);
            if (ties > commonest) commonest = ties, mode = values[k];
            if (ties > 1) step = least(step, values[k] - repeated), repeated = values[k];
            if (ties >= 4 && double(ties) >= 0.05 * double(count)) low = least(low, k), high = k;
        }
        moments(mode, commonest, out);
        if (step == INFINITY || 2 * distinct > count || 2 * single > count - commonest) step = 0;
        out[4] = step, out[8] = double(distinct);
        if (commonest >= 4 && double(commonest) >= 0.1 * double(count)) {
            out[5] = double(commonest) / double(count), out[6] = out[7] = mode;
            if (distinct <= 10) {
                while (low && double(values[low]) - values[low - 1] <= 1.5 * step) low--;
                while (high + 1 < count && double(values[high + 1]) - values[high] <= 1.5 * step) high++;
                out[6] = values[low], out[7] = values[high];
            }
        }
        if (distinct == 2 && rarest > 1 && commonest >= 4) out[6] = values[0], out[7] = values[count - 1];
    }
};

template <class D>
void perform(const Describe<D>& job) {
    for (Index j = 0; j < job.n; j++) {
        Ordered<D> column{job.ordered + j * job.length, job.length};
        while (column.count && column.values[column.count - 1] != column.values[column.count - 1])
            column.count--;
        if (column.count) column.describe(job.facts + 9 * j);
    }
}

}  // namespace schatten::INSTRUCTIONS
