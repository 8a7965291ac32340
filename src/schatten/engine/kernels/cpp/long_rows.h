// Rows that are solved in the space of their coefficients.
#pragma once

#include "weights.h"

namespace schatten::INSTRUCTIONS {

constexpr double kLostBelow = 1 / 3., kMostWidening = 100;

template <class D, class T>
void perform(const Weigh<D, T>& job) {
    const Whitened<D, T>& data = job.data;
    const Weigher<T> weigh(data, job.rules);
    Buffer<T> z(kChunk), gathered(job.starts ? kTerms * kChunk : 0), own(4 * kChunk);
    T *weight = job.column_sums + kWeight * data.padded;
    T *dropped = job.column_sums + kDroppedCommon * data.padded;
    T *residual = own, *squares = own + kChunk, *weights = own + 2 * kChunk, *common = own + 3 * kChunk;
    for (Index i = 0; i < data.m; i++) {
        double* sums = job.row_sums + i * kRowSums;
        memset(sums, 0, kRowSums * sizeof(double));
        const Index start = job.starts ? job.starts[i] : i * data.n;
        const Index stop = job.starts ? job.starts[i + 1] : start + data.n;
        for (Index at = start; at < stop; at += kChunk) {
            const Index count = least(kChunk, stop - at), first = at - start;
            const Index span = rounded_up(count, Lanes<T>::kCount);
            const int64_t* columns = job.starts ? job.columns + at : nullptr;
            Terms<T> terms{gathered, kChunk};
            if (columns) {
                for (Index k = 0; k < count; k++) {
                    const Index j = columns[k];
                    z[k] = whitened<D, T>(data.values[at + k], data.centre[j], data.gain[j]);
                    for (int term = 0; term < weigh.terms_read; term++)
                        gathered[term * kChunk + k] = data.terms[term * data.padded + j];
                }
                memset(common, 0, span * sizeof(T));
            } else {
                whiten(data, i, first, count, static_cast<T*>(z));
                terms = {data.terms + first, data.padded};
            }
            for (Index k = count; k < span; k++) z[k] = T(NAN);
            memcpy(residual, job.residual + at, count * sizeof(T));
            memset(weights, 0, span * sizeof(T));
            weigh({z, residual, squares, weights, columns ? common : dropped + first, span}, terms,
                  Scale<T>(job.scale[i]), sums);
            memcpy(job.residual + at, residual, count * sizeof(T));
            memcpy(job.squares + at, squares, count * sizeof(T));
            memcpy(job.weights + at, weights, count * sizeof(T));
            if (columns)
                for (Index k = 0; k < count; k++)
                    weight[columns[k]] += weights[k], dropped[columns[k]] += common[k];
            else
                for (Index k = 0; k < count; k++) weight[first + k] += weights[k];
        }
    }
}

// Steps in a row's coefficients and scale, given its residual along each direction.
template <class D, class T>
void step_row(const SharedStep<D, T>& job, Index i, const T* along) {
    double* sums = job.row_sums + i * kRowSums;
    const T* mean = job.mean + i * job.d;
    T *basis = job.basis + i * (job.count + 1), *steps = job.steps + i * job.d;
    const double share = sums[kKept] / job.data.n, curvature = most(share, job.least_share);
    double length = 0;
    basis[0] = 1;
#pragma omp simd reduction(+ : length)
    for (Index a = 0; a < job.d; a++) {
        const T step = (along[a] - mean[a]) / T(1 + curvature * job.sizes[a]);
        length += double(mean[a]) * mean[a];
        basis[1 + a] = mean[a] + step, steps[a] = step * T(share);
    }
    for (Index a = job.d; a < job.count; a++) basis[1 + a] = along[a];
    sums[kCost] += length / job.scale[i] / 2, sums[kMisfit] += length;
    const double count = job.rules.loss == kClipped ? sums[kSeen] : sums[kKept];
    const double shortfall = sums[kSeen] / (sums[kKept] + 1e-9);
    const double wider = job.scale[i] * least(shortfall * shortfall / 2, kMostWidening);
    job.scale[i] = kLostBelow * shortfall > 1 ? least(wider, job.rules.cap)
                                              : best_scale(sums[kMisfit], count, job.rules);
}

// A band of rows is cut into panels of `kChunk` columns, each of which lies in one piece.
template <class D, class T>
void perform(const SharedStep<D, T>& job) {
    constexpr Index kLanes = Lanes<T>::kCount, kBand = 64, kLine = 64 / sizeof(D);
    const Whitened<D, T>& data = job.data;
    const Index n = data.n, padded = data.padded, wide = job.padded_count, width = job.count + 1;
    const Index band = least(data.m, padded > 8192 ? kBand / 2 : kBand), stride = least(kChunk, padded);
    const Index panel = band * stride, panels = (n + kChunk - 1) / kChunk;
    const Weigher<T> weigh(data, job.rules);
    Buffer<T> residual(panels * panel, kUnset), squares(panels * panel, kUnset), along(band * wide);
    Buffer<T> z(kChunk), loadings(job.d * stride, kUnset), weighted(band * width, kUnset);
    T *weight = job.column_sums + kWeight * padded, *noise = job.column_sums + kSquares * padded;
    T* dropped = job.column_sums + kDroppedCommon * padded;
    Scale<T> scales[kBand];
    memset(job.row_sums, 0, data.m * kRowSums * sizeof(double));
    for (Index top = 0; top < data.m; top += band) {
        const Index rows = least(band, data.m - top);
        for (Index i = 0; i < rows; i++) scales[i] = Scale<T>(job.scale[top + i]);
        for (Index first = 0, at = 0; first < n; first += kChunk, at += panel) {
            const Index count = least(kChunk, n - first), span = rounded_up(count, kLanes);
            for (Index a = 0; a < job.d && (panels > 1 || !top); a++)
                memcpy(loadings + a * stride, job.directions + a * padded + first, span * sizeof(T));
            product<T>({job.mean + top * job.d, job.d, 1}, loadings, stride, residual + at, stride,
                       rows, job.d, span, false);
            for (Index i = 0; i < rows; i++) {
                whiten(data, top + i, first, count, static_cast<T*>(z));
                for (Index j = count; j < span; j++) z[j] = T(NAN);
                if (top + i + 1 < data.m)
                    for (Index j = 0; j < count; j += kLine)
                        __builtin_prefetch(data.values + (top + i + 1) * n + first + j);
                const Index row = at + i * stride;
                weigh({z, residual + row, squares + row, weight + first, dropped + first, span},
                      {data.terms + first, padded}, scales[i], job.row_sums + (top + i) * kRowSums);
            }
            product<T>({residual + at, stride, 1}, job.upright + first * wide, wide, along, wide,
                       rows, count, rounded_up(job.count, kLanes), first > 0);
        }
        for (Index i = 0; i < rows; i++) {
            step_row(job, top + i, along + i * wide);
            const T trust = T(1 / job.scale[top + i]), *basis = job.basis + (top + i) * width;
            for (Index a = 0; a < width; a++) weighted[i * width + a] = trust * basis[a];
        }
        const Strided<T> across{weighted, 1, width};
        for (Index first = 0, at = 0; first < n; first += kChunk, at += panel) {
            const Index span = rounded_up(least(kChunk, n - first), kLanes);
            product<T>(across, residual + at, stride, job.pull + first, padded, width, rows, span, true);
            product<T>(across, squares + at, stride, noise + first, padded, 1, rows, span, true);
        }
    }
}

// Symmetric sweeps on many small matrices side by side, one in each lane of a vector.
template <class T>
void perform(const Invert<T>& job) {
    typedef T Lanes __attribute__((vector_size(kVectorBytes), may_alias));
    constexpr Index kLanes = kVectorBytes / sizeof(T);
    const Index d = job.d, size = d * (d + 1) / 2;
    Buffer<T> store((size + 3 * d) * kLanes);
    Lanes* A = reinterpret_cast<Lanes*>(static_cast<T*>(store));
    Lanes *column = A + size, *side = column + d, *floors = side + d;
    const auto place = [](Index a, Index b) { return a > b ? a * (a + 1) / 2 + b : b * (b + 1) / 2 + a; };
    for (Index top = 0; top < job.m; top += kLanes) {
        const Index count = least(kLanes, job.m - top);
        for (Index lane = 0; lane < kLanes; lane++) {
            const Index i = top + least(lane, count - 1);
            for (Index k = 0; k < size; k++) A[k][lane] = job.packed[i * size + k];
            for (Index a = 0; a < d; a++) side[a][lane] = job.sides[i * d + a];
        }
        for (Index a = 0; a < d; a++) floors[a] = A[place(a, a)] * T(sizeof(T) == 4 ? 1e-6 : 1e-15);
        double logs[kLanes] = {};
        for (Index p = 0; p < d; p++) {
            for (Index a = 0; a < d; a++) column[a] = A[place(a, p)];
            const Lanes pivot = column[p] > floors[p] ? column[p] : floors[p], inverse = 1 / pivot;
            for (Index lane = 0; lane < kLanes; lane++) logs[lane] += logarithm(float(pivot[lane]));
            Lanes* line = A;
            for (Index a = 0; a < d; line += ++a) {
                const Lanes factor = column[a] * inverse;
                for (Index b = 0; b <= a; b++) line[b] -= factor * column[b];
            }
            for (Index a = 0; a < d; a++) A[place(a, p)] = column[a] * inverse;
            A[place(p, p)] = -inverse;
        }
        for (Index a = 0; a < d; a++) {
            column[a] = Lanes{};
            for (Index b = 0; b < d; b++) column[a] -= A[place(a, b)] * side[b];
        }
        for (Index lane = 0, i = top; lane < count; lane++, i++) {
            for (Index k = 0; k < size; k++) job.packed[i * size + k] = -A[k][lane];
            for (Index a = 0; a < d; a++) job.sides[i * d + a] = column[a][lane];
            job.log_determinant[i] = logs[lane];
        }
    }
}

template <class T>
void perform(const SampledProduct<T>& job) {
    for (Index i = 0; i < job.m; i++)
        for (Index at = job.starts[i]; at < job.starts[i + 1]; at++) {
            const T *left = job.left + i * job.d, *right = job.right + job.columns[at] * job.d;
            T sum = 0;
#pragma omp simd reduction(+ : sum)
            for (Index a = 0; a < job.d; a++) sum += left[a] * right[a];
            job.out[at] = sum;
        }
}

}  // namespace schatten::INSTRUCTIONS
