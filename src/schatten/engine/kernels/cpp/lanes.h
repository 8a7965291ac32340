// Whole vectors, for loops that the compiler does not vectorise well by itself.
#pragma once

#include "arithmetic.h"

namespace schatten::INSTRUCTIONS {

template <class T> struct Format;
template <> struct Format<float> {
    using Word = uint32_t;
    static constexpr int kFraction = 23, kBias = 127;
};
template <> struct Format<double> {
    using Word = uint64_t;
    static constexpr int kFraction = 52, kBias = 1023;
};

template <class T>
struct Lanes : Format<T> {
    using Word = typename Format<T>::Word;
    using Format<T>::kFraction, Format<T>::kBias;
    typedef T Reals __attribute__((vector_size(kVectorBytes)));
    typedef Word Words __attribute__((vector_size(kVectorBytes)));
    static constexpr Index kCount = kVectorBytes / sizeof(T);
    static constexpr T kWhole = T(Word(1) << kFraction);  // past it, every number is an integer
    static constexpr T kLogTwo = T(0.6931471805599453);

    static Reals all(T x) { return x - Reals{}; }
    static Reals load(const T* from) {
        Reals x;
        memcpy(&x, from, sizeof x);
        return x;
    }
    static void store(T* to, Reals x) { memcpy(to, &x, sizeof x); }
    static void add(T* to, Reals x) { store(to, load(to) + x); }

    // Zero where the comparison failed.
    template <class Mask>
    static Reals where(Mask holds, Reals x) { return Reals(Words(holds) & Words(x)); }

    static T sum(Reals x) {
        T parts[kCount];
        store(parts, x);
#pragma GCC unroll 4
        for (Index half = kCount / 2; half; half /= 2)
#pragma GCC unroll 8
            for (Index k = 0; k < half; k++) parts[k] += parts[k + half];
        return parts[0];
    }

    // Each lane's mean with its neighbour.
    static Reals in_pairs(Reals x) {
        Reals other;
#pragma GCC unroll 16
        for (Index k = 0; k < kCount; k++) other[k] = x[k ^ 1];
        return (x + other) / 2;
    }

    static T greatest(Reals x) {
        T found = x[0];
        for (Index k = 1; k < kCount; k++) found = most<T>(found, x[k]);
        return found;
    }

    // For any x whose answer is a normal number, to float's precision.
    static Reals exponential(Reals x) {
        const Reals rounded = x * (1 / kLogTwo) + T(1.5) * kWhole;
        const Reals r = x - (rounded - T(1.5) * kWhole) * kLogTwo, q = r * r;
        const Reals high = T(0.04191751) + r * T(0.008369149), middle = T(0.4999887) + r * T(0.1666651);
        const Reals power = (1 + r) + q * (middle + q * high);
        return Reals(Words(power) + (Words(rounded) << kFraction));
    }

    // A positive, normal x is `mantissa(x) * 2^exponent(x)`.
    static Reals mantissa(Reals x) {
        return Reals((Words(x) & ((Word(1) << kFraction) - 1)) | Words(all(1)));
    }
    static Reals exponent(Reals x) {
        return Reals((Words(x) >> kFraction) | Words(all(kWhole))) - (kWhole + kBias);
    }

    // Of a positive, normal number, to float's precision.
    static Reals logarithm(Reals x) {
        const Reals twos = exponent(x * T(1.41421356));
        const Reals rest = Reals(Words(x) - (Words(twos + T(1.5) * kWhole) << kFraction));
        const Reals s = (rest - 1) / (rest + 1), q = s * s;
        return twos * kLogTwo + s * (2 + q * (T(2 / 3.) + q * (T(0.4) + q * T(2 / 7.))));
    }
};

}  // namespace schatten::INSTRUCTIONS
