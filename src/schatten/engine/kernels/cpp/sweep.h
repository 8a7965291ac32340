// The products that ADMM and the pursuit make around their entry-wise steps.
#pragma once

#include "arithmetic.h"

namespace schatten::INSTRUCTIONS {

constexpr Index kPiece = 512;     // entries that a step is given at a time
constexpr Index kShortRow = 256;  // shorter rows are joined, or their ragged ends cost most of a step
constexpr Index kDepth = 192;     // of a product whose right side stays in the first cache

template <class T>
inline T clipped(T x, T limit) {  // NaN stays
    return x > limit ? limit : x < -limit ? -limit : x;
}

// For each of two entries side by side, the root of their mean square. A gap counts as zero.
template <class T>
void pair_sizes(const T* x, T* sizes, Index count) {
    for (Index j = 0; j + 1 < count; j += 2) {
        const T a = x[j] == x[j] ? clipped(x[j], T(1e18)) : 0;
        const T b = x[j + 1] == x[j + 1] ? clipped(x[j + 1], T(1e18)) : 0;
        sizes[j] = sizes[j + 1] = root((a * a + b * b) / 2);
    }
    if (count % 2) sizes[count - 1] = 0;
}

// `step(fit, at, count)` changes the `count` entries from the flat place `at` on. Places only rise.
template <class T, class Step>
void sweep(const Factors<T>& job, Step step) {
    constexpr Index kLanes = kVectorBytes / sizeof(T);
    const Index n = job.n, padded = rounded_up(n, kPadding), wide = rounded_up(job.width, kPadding);
    const Index band = least(job.m, padded > 4096 ? Index(32) : Index(64));
    const Index stride = padded | kPadding;  // rows a power of two apart would evict each other
    const Index span = rounded_up(n, kLanes), reach = rounded_up(job.width, kLanes);
    Buffer<T> fit(band * stride), along(band * wide), joined(n < kShortRow ? band * n : 0);
    const auto in_pieces = [&](T* entries, Index at, Index count) {
        for (Index k = 0; k < count; k += kPiece) step(entries + k, at + k, least(kPiece, count - k));
    };
    for (Index top = 0; top < job.m; top += band) {
        const Index rows = least(band, job.m - top);
        product<T>({job.left + top * job.rank, job.rank, 1}, job.right, padded, fit, stride, rows,
                   job.rank, span, false);
        if (n < kShortRow) {
            for (Index i = 0; i < rows; i++) memcpy(joined + i * n, fit + i * stride, n * sizeof(T));
            in_pieces(joined, top * n, rows * n);
            for (Index i = 0; i < rows; i++) memcpy(fit + i * stride, joined + i * n, n * sizeof(T));
        } else {
            for (Index i = 0; i < rows; i++) in_pieces(fit + i * stride, (top + i) * n, n);
        }
        for (Index first = 0; first < n; first += kDepth)
            product<T>({fit + first, stride, 1}, job.upright + first * wide, wide, along, wide, rows,
                       least(kDepth, n - first), reach, first > 0);
        T* image = job.image + top * job.width;
        for (Index i = 0; i < rows; i++)
            for (Index a = 0; a < job.width; a++) image[i * job.width + a] += along[i * wide + a];
        product<T>({image, 1, job.width}, fit, stride, job.pull, padded, job.width, rows, span, true);
    }
}

template <class T>
void perform(const AddGram<T>& job) {
    constexpr Index kLanes = kVectorBytes / sizeof(double), kStrip = 3 * kLanes;
    const Index d = job.d, span = rounded_up(d, kLanes), stride = rounded_up(d, 8) | 8;
    const Index band = least(job.m, Index(128));
    Buffer<double> precise(band * stride), upper(d * stride);
    for (Index top = 0; top < job.m; top += band) {
        const Index rows = least(band, job.m - top);
        for (Index i = 0; i < rows; i++)
            for (Index a = 0; a < d; a++) precise[i * stride + a] = job.tall[(top + i) * d + a];
        for (Index b = 0; b < span; b += kStrip)
            product<double>({precise, 1, stride}, precise + b, stride, upper + b, stride,
                            least(b + kStrip, d), rows, least(kStrip, span - b), true);
    }
    for (Index a = 0; a < d; a++)
        for (Index b = 0; b < d; b++) job.gram[a * d + b] += upper[least(a, b) * stride + most(a, b)];
}

}  // namespace schatten::INSTRUCTIONS
