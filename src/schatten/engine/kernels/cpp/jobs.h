// What each kernel is given. `reference/` says in NumPy what it does with that.
// Matrices are contiguous by rows. D is the type of the data, and T that of the arithmetic.
#pragma once

#include <cstddef>
#include <cstdint>

namespace schatten {

using Index = std::ptrdiff_t;

constexpr Index kPadding = 16;  // entries, to a multiple of which padded rows are filled
constexpr int kCommonValues = 3;

// The rows of a table of terms, which has a padded column for each column of the data.
enum Term {
    kJitter, kPivot, kSteepness, kFloor, kHeight, kBelow, kAbove, kUsualLow, kUsualHigh,
    kCommon, kRate = kCommon + kCommonValues, kTerms = kRate + kCommonValues
};
enum RowSum { kCost, kMisfit, kKept, kSeen, kEnergy, kRowSums };
enum ColumnSum { kWeight, kSquares, kDroppedCommon, kLimits, kColumnSums };
enum Loss { kSquared, kClipped, kMixture };

struct Rules {
    int loss;
    double clip, consistency;  // where weights begin to fall, and a Gaussian's mean square then
    double freedom, cap;       // of the rows' scales
    bool paired;               // whether two cells side by side are the parts of a complex one
};

template <class D, class T>
struct Whitened {
    Index m, n, padded;
    const D *values, *centre, *gain;
    const T* terms;
};

template <class D, class T>
struct Weigh {
    Whitened<D, T> data;
    const int64_t *starts, *columns;  // of compressed rows, or null if they are dense
    Rules rules;
    const double* scale;
    T *residual, *weights, *squares;  // `residual` arrives holding the fit
    double* row_sums;
    T* column_sums;
};

template <class D, class T>
struct WeighLimits {
    Whitened<D, T> data;
    const int8_t* sides;
    Rules rules;
    const double* scale;
    const T *fit, *roots;  // the second may be null
    T *residual, *weights, *squares;
    double* row_sums;
    T* column_sums;
};

template <class D, class T>
struct SharedStep {
    Whitened<D, T> data;
    Index d, count, padded_count;  // components; those and the probes
    const T *directions, *upright, *mean;
    const double* sizes;
    double least_share;
    Rules rules;
    double* scale;
    T *basis, *steps, *pull;
    double* row_sums;
    T* column_sums;
};

template <class T>
struct StepColumns {
    Index n, padded, d, width, n_mixed;  // `width` is that of the rows' basis
    const T *V, *pull, *shares, *gram, *doubt, *ridge, *inverse;
    double least_share;
    const T* mix;
    T *steps, *falls, *mixed;
};

template <class T>
struct SolveColumns {
    Index n, d;
    const T *V, *pull, *grams, *uncertainty, *ridge, *centres;
    T *steps, *falls;
};

template <class T>
struct OuterProducts {
    Index m, d, stride;
    const T* rows;
    T* packed;
};

template <class D>
struct ShortRows {
    Whitened<D, double> data;
    const double* precision;  // padded
    Rules rules;
    Index patience;
    double *completed, *predicted, *deviation, *variance;  // the last three and `left_out` may be null
    bool* left_out;
    double *row_sums, *column_sums, *uncertainty;
};

template <class T>
struct Invert {
    Index m, d;
    T *packed, *sides;
    double* log_determinant;
};

template <class T>
struct SampledProduct {
    Index m, d;
    const T *left, *right;
    const int64_t *starts, *columns;
    T* out;
};

template <class D>
struct Scan {
    Index m, n;
    const D* values;
    float* row_counts;
    double* columns;
};

template <class D>
struct Transpose {
    Index m, n, stride, out_stride;
    const D* values;
    D* out;
};

template <class D>
struct Describe {
    Index n, length;
    const D* ordered;
    double* facts;
};

template <class T>
struct Factors {
    Index m, n, rank, width;
    const T *left, *right, *upright;
    T *image, *pull;
};

struct Splitting {
    int order;
    double gain, bound, decay, cutoff, trust;
    bool paired;
};

template <class D, class T>
struct AdmmStep {
    const D* values;
    Splitting rules;
    Factors<T> factors;
    T* state;
    Index apart;  // from one of the state's matrices to the next
    double* squares;
};

struct Pursuing {
    double gain, limit, trust, relaxation, decay;
    bool paired;
};

template <class D, class T>
struct PursuitStep {
    const D* values;
    const int64_t* hidden;
    Index n_hidden;
    Pursuing rules;
    Factors<T> factors;
    T *clean, *dual;
    double* squares;
};

template <class T>
struct AddGram {
    Index m, d;
    const T* tall;
    double* gram;
};

struct MixtureRules {
    int rounds;
    double least_share, most_errors, least_variance, least_box;
};

struct FitMixture {
    Index n, count;  // points and candidates
    const double* points;
    MixtureRules rules;
    double *candidates, *box;
};

struct TailRules {
    int rounds;
    double length_cells, share, share_cells;
};

struct FitTails {
    Index n, n_bins, n_shapes, n_grid;
    const float *bins, *sides, *shapes;
    TailRules rules;
    const float* grid;
    float* density;
    double* share;
};

// `kernels.cpp` is compiled once for each of these.
namespace baseline { template <class Job> void run(const Job&); }
namespace avx2 { template <class Job> void run(const Job&); }
namespace avx512 { template <class Job> void run(const Job&); }

}  // namespace schatten
