// Products and elementary functions that stay in vector registers.
// No template of the standard library is used here: the linker would keep one copy of it, which
// might be the one compiled for instructions that the processor lacks.
#pragma once

#include <math.h>
#include <string.h>

#include <new>

#include "jobs.h"

namespace schatten::INSTRUCTIONS {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

template <class T> inline T least(T a, T b) { return a < b ? a : b; }
template <class T> inline T most(T a, T b) { return a > b ? a : b; }
inline float magnitude(float x) { return __builtin_fabsf(x); }
inline double magnitude(double x) { return __builtin_fabs(x); }
inline float root(float x) { return __builtin_sqrtf(x); }
inline double root(double x) { return __builtin_sqrt(x); }

// `chosen ? a : b` by masks. Among many such choices the compiler would branch, and not vectorise.
template <class Bits, class T>
inline T masked(bool chosen, T a, T b) {
    Bits first, second;
    memcpy(&first, &a, sizeof a), memcpy(&second, &b, sizeof b);
    const Bits mask = -Bits(chosen), bits = (first & mask) | (second & ~mask);
    memcpy(&a, &bits, sizeof a);
    return a;
}
inline float either(bool chosen, float a, float b) { return masked<int32_t>(chosen, a, b); }
inline double either(bool chosen, double a, double b) { return masked<int64_t>(chosen, a, b); }

inline Index rounded_up(Index count, Index unit) { return (count + unit - 1) / unit * unit; }

constexpr bool kUnset = false;

// Aligned to a cache line.
template <class T>
class Buffer {
   public:
    explicit Buffer(Index count, bool zeroed = true)
        : data_(static_cast<T*>(::operator new(count * sizeof(T) + 1, std::align_val_t(64)))) {
        if (zeroed) memset(data_, 0, count * sizeof(T));
    }
    Buffer(const Buffer&) = delete;
    ~Buffer() { ::operator delete(data_, std::align_val_t(64)); }
    operator T*() const { return data_; }

   private:
    T* data_;
};

// Of a positive, normal number, to float's precision.
inline float logarithm(float x) {
    int32_t bits;
    memcpy(&bits, &x, 4);
    const int32_t exponent = (bits - 0x3f3504f3) >> 23;  // leaves the rest within a root of 2 of 1
    bits -= exponent * (1 << 23);
    memcpy(&x, &bits, 4);
    const float s = (x - 1) / (x + 1), q = s * s;
    return float(exponent) * 0.69314718f + 2 * s * (1 + q * (1 / 3.f + q * (0.2f + q / 7)));
}

// A matrix that may be read down or across.
template <class T>
struct Strided {
    const T* at;
    Index down, along;
};

template <class T, int Rows, int Vectors>
inline void corner(Strided<T> A, const T* B, Index b, T* C, Index c, Index depth, bool add) {
    typedef T Lanes __attribute__((vector_size(kVectorBytes), aligned(sizeof(T)), may_alias));
    Lanes sum[Rows][Vectors] = {};
#pragma GCC unroll 8
    for (int i = 0; i < Rows; i++)
#pragma GCC unroll 4
        for (int k = 0; k < Vectors; k++) __builtin_prefetch(reinterpret_cast<Lanes*>(C + i * c) + k, 1);
    for (Index t = 0; t < depth; t++) {
        const Lanes* line = reinterpret_cast<const Lanes*>(B + t * b);
#pragma GCC unroll 8
        for (int i = 0; i < Rows; i++)
#pragma GCC unroll 4
            for (int k = 0; k < Vectors; k++) sum[i][k] += A.at[i * A.down + t * A.along] * line[k];
    }
#pragma GCC unroll 8
    for (int i = 0; i < Rows; i++)
#pragma GCC unroll 4
        for (int k = 0; k < Vectors; k++) {
            Lanes& out = reinterpret_cast<Lanes*>(C + i * c)[k];
            out = add ? out + sum[i][k] : sum[i][k];
        }
}

template <class T, int Vectors>
void strip(Strided<T> A, const T* B, Index b, T* C, Index c, Index rows, Index depth, bool add) {
    constexpr int kRows = 9 * Vectors < kRegisters ? 8 : 4;
    Index i = 0;
    for (; i + kRows <= rows; i += kRows, A.at += kRows * A.down)
        corner<T, kRows, Vectors>(A, B, b, C + i * c, c, depth, add);
    for (; i + 2 <= rows; i += 2, A.at += 2 * A.down)
        corner<T, 2, Vectors>(A, B, b, C + i * c, c, depth, add);
    if (i < rows) corner<T, 1, Vectors>(A, B, b, C + i * c, c, depth, add);
}

// C (+)= A B, where b and c are the distances between rows, and `width` is padded.
template <class T>
void product(Strided<T> A, const T* B, Index b, T* C, Index c, Index rows, Index depth,
             Index width, bool add) {
    constexpr Index kLanes = kVectorBytes / sizeof(T);
    for (Index j = 0, count; j < width; j += count * kLanes) {
        const Index left = (width - j) / kLanes;
        count = left == 4 ? 2 : least<Index>(left, 3);
        const auto form = count == 3 ? strip<T, 3> : count == 2 ? strip<T, 2> : strip<T, 1>;
        form(A, B + j, b, C + j, c, rows, depth, add);
    }
}

}  // namespace schatten::INSTRUCTIONS
