// Rows that are solved through the precision matrix that they all share.
#pragma once

#include "cells.h"

namespace schatten::INSTRUCTIONS {

constexpr double kVast = 1e9, kLeastPivot = 1e-15, kWorthwhile = 1e-4, kBlame = 8;

// The precision, swept on the cells that a row leaves out. Only their lines are held.
// For a kept cell, `y / pivot` is its miss and `1 / pivot` its variance; for the others, `y` and `pivot`.
struct Tableau {
    Index padded;
    const double* precision;
    double *lines, *work, *y, *pivot, *sign;  // `sign` is 1 for a kept cell, and -1 for the others
    Index* order;
    Index k = 0;
    double log_determinant = 0;

    void leave_out(Index j) {
        double *__restrict s = work, *__restrict line = lines + k * padded;
        const double* own = precision + j * padded;
        for (Index r = 0; r < k; r++) line[r] = -own[order[r]];
        memcpy(s, own, padded * sizeof(double));
        product<double>({line, 0, 1}, lines, padded, s, padded, 1, k, padded, true);
        const double inverse = 1 / most(s[j], kLeastPivot), miss = y[j] * inverse;
        for (Index r = 0; r < k; r++) s[order[r]] = lines[r * padded + j];
#pragma omp simd
        for (Index c = 0; c < padded; c++) {
            line[c] = s[c] * inverse * sign[c], y[c] -= s[c] * miss;
            pivot[c] = most(pivot[c] - s[c] * line[c], kLeastPivot);
        }
        line[j] = inverse;
        eliminate(j, line, 1, inverse);
        y[j] = miss, pivot[j] = inverse, sign[j] = -1, order[k++] = j;
        log_determinant -= log(inverse);
    }

    void take_back(Index j) {
        Index r = 0;
        while (order[r] != j) r++;
        double* __restrict s = work;
        memcpy(s, lines + r * padded, padded * sizeof(double));
        if (r < --k) memcpy(lines + r * padded, lines + k * padded, padded * sizeof(double));
        order[r] = order[k];
        const double inverse = 1 / most(s[j], kLeastPivot), pull = y[j] * inverse;
#pragma omp simd
        for (Index c = 0; c < padded; c++) {
            y[c] += s[c] * sign[c] * pull;
            pivot[c] = most(pivot[c] + s[c] * s[c] * sign[c] * inverse, kLeastPivot);
        }
        eliminate(j, s, inverse, 1);
        y[j] = pull, pivot[j] = inverse, sign[j] = 1;
        log_determinant -= log(inverse);
    }

   private:
    void eliminate(Index j, const double* __restrict by, double before, double after) {
        for (Index r = 0; r < k; r++) {
            double* __restrict line = lines + r * padded;
            const double amount = line[j] * before;
#pragma omp simd
            for (Index c = 0; c < padded; c++) line[c] -= amount * by[c];
            line[j] = -amount * after;
        }
    }
};

// The search for the cells that one row keeps.
struct Search {
    Tableau table;
    Index n;
    const Rules& rules;
    const double *z, *prices, *jitter;  // `z` is NaN in the gaps
    double* gains;
    double misfit = 0;

    double scale() const { return best_scale(misfit, double(n - table.k), rules); }

    double cost(double squares, Index count) const {
        const double t = best_scale(squares, double(count), rules), nu = rules.freedom;
        return ((squares + nu) / t + (double(count) + nu) * log(t) - nu) / 2;
    }

    void measure() {
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (Index j = 0; j < table.padded; j++) {
            const double part = table.y[j] * z[j] + jitter[j];
            sum += (table.sign[j] > 0) & (z[j] == z[j]) ? part : 0;
        }
        misfit = most(sum, 0.);
    }

    void flip(Index j) {
        table.sign[j] > 0 ? table.leave_out(j) : table.take_back(j);
        measure();
    }

    double square(Index j) const { return table.y[j] * table.y[j] / table.pivot[j] + jitter[j]; }

    // The kept cell (side 1) or the dropped one (side -1) with most to gain at this scale, or -1.
    Index candidate(double side) const {
        const double t = scale(), half = 0.5 / t, volume = 0.5 * log(t), none = -double(kNever) / 2;
        double best = none;
#pragma omp simd reduction(max : best)
        for (Index j = 0; j < table.padded; j++) {
            const double paid = square(j) * half, logs = logarithm(float(table.pivot[j]));
            const double gain = side * (paid + volume - prices[j]) - logs / 2;
            const double urge = (side > 0) & (gain > 0) ? most(gain, paid - kBlame) : gain;
            gains[j] = (table.sign[j] == side) & (z[j] == z[j]) ? urge : none;
            best = best > gains[j] ? best : gains[j];
        }
        if (best <= none) return -1;
        Index j = 0;
        while (j < n - 1 && gains[j] != best) j++;
        return j;
    }

    double gain(Index j) const {
        const double side = table.sign[j];
        const Index count = n - table.k;
        const double after = cost(most(misfit - side * square(j), 0.), count - Index(side));
        return cost(misfit, count) - after - log(table.pivot[j]) / 2 - side * prices[j];
    }

    // Errors hide each other by raising the row's scale, so a loud row goes on at a loss for a while.
    void drop(Index patience) {
        double owed = 0;
        Index tried = 0;
        for (Index j; tried < patience && (j = candidate(1)) >= 0;) {
            const double gained = gain(j);
            const bool odd = scale() > 1 && (square(j) - log(table.pivot[j])) / 2 > prices[j];
            if (gained <= 0 && !odd) break;
            flip(j);
            owed -= gained, tried++;
            if (owed < 0) owed = 0, tried = 0;
        }
        while (tried--) flip(table.order[table.k - 1]);
    }

    bool improve(double side) {
        const Index j = candidate(side);
        const bool better = j >= 0 && gain(j) > kWorthwhile;
        if (better) flip(j);
        return better;
    }
};

// Most rows are whole and far from losing a cell, which a bound shows without any logarithm.
class Screen {
    using L = Lanes<double>;
    using Reals = L::Reals;

   public:
    Screen(Terms<double> terms, const double* diagonal, Index n, const Rules& rules)
        : terms_(terms), n_(n), rules_(rules), variance_(terms.stride), room_(terms.stride) {
        for (Index j = 0; j < terms.stride; j++) {
            double densest = terms(kFloor, j) + terms(kHeight, j) + 1e-30;
            for (int k = 0; k < kCommonValues; k++) densest += terms(kRate + k, j);
            variance_[j] = j < n ? 1 / diagonal[j] : 0;
            room_[j] = j < n && rules.loss != kSquared ? log(diagonal[j]) / 2 - log(densest) : kNever;
            jitter_ += terms(kJitter, j);
        }
    }

    // If the row keeps all its cells: true, and its `sums` and `scale`.
    bool passes(const double* x, const double* known, const double* y, double* sums, double& scale) const {
        const auto square = [&](Index j) {
            return L::load(y + j) * L::load(y + j) * L::load(variance_ + j) + terms_.some(kJitter, j);
        };
        const Index span = rounded_up(n_, L::kCount);
        Reals misfits{}, largest{}, present{}, worst = L::all(-kNever);
        for (Index j = 0; j < span; j += L::kCount) {
            misfits += L::load(y + j) * L::load(known + j), largest = most(largest, square(j));
            present += L::where(L::load(x + j) == L::load(known + j), L::all(1));
        }
        const double count = double(n_), nu = rules_.freedom, misfit = most(L::sum(misfits) + jitter_, 0.);
        if (L::sum(present) != count) return false;
        scale = best_scale(misfit, count, rules_);
        // Without a cell, the scale is no less than `lowest`, and `margin` covers its rise.
        const double lowest = best_scale(most(misfit - L::greatest(largest), 0.), count, rules_);
        const double half = 0.5 / least(lowest, 1.), volume = log(scale);
        const double margin = most(volume, 0.) / 2 + 1 / (count + nu - 1);
        for (Index j = 0; j < span; j += L::kCount)
            worst = most(worst, square(j) * half - L::load(room_ + j) - terms_.levels(L::load(known + j), j));
        sums[kCost] = ((misfit + nu) / scale + (count + nu) * volume - nu) / 2;
        sums[kMisfit] = misfit, sums[kKept] = sums[kSeen] = count, sums[kEnergy] = 0;
        return L::greatest(worst) + margin < 0;
    }

   private:
    Terms<double> terms_;
    Index n_;
    const Rules& rules_;
    Buffer<double> variance_, room_;
    double jitter_ = 0;
};

// From a row's tableau. A kept cell has no say in the scale that it is judged by, either.
template <class D>
void tell_of_cells(const ShortRows<D>& job, Index at, const double* y, const double* pivot,
                   const double* sign, const double* sums) {
    const double misfit = sums[kMisfit], nu = job.rules.freedom, cap = job.rules.cap;
    const double per_kept = 1 / (sums[kKept] - 1 + nu), per_other = 1 / (sums[kKept] + nu);
    const double* completed = job.completed + at;
    double *predicted = job.predicted + at, *variances = job.variance + at, *deviation = job.deviation + at;
#pragma omp simd
    for (Index j = 0; j < job.data.n; j++) {
        const bool kept = sign[j] > 0;
        const double variance = either(kept, 1 / pivot[j], pivot[j]), miss = either(kept, y[j] * variance, 0.);
        const double scale = (most(misfit - miss * y[j], 0.) + nu) * either(kept, per_kept, per_other);
        predicted[j] = completed[j] - miss, variances[j] = variance;
        deviation[j] = root(variance * least(scale, cap));
    }
}

template <class D>
void perform(const ShortRows<D>& job) {
    const Whitened<D, double>& data = job.data;
    const Index n = data.n, padded = data.padded, band = least(data.m, Index(32));
    const Terms<double> terms{data.terms, padded};
    const bool robust = job.rules.loss != kSquared;
    Buffer<double> z(band * padded), known(band * padded), pulls(band * padded), lines(n * padded);
    Buffer<double> work(padded), pivot(padded), sign(padded), prices(padded), gains(padded);
    Buffer<double> rates(padded), diagonal(padded), all_kept(padded);
    Buffer<Index> order(n);
    for (Index j = 0; j < padded; j++)
        diagonal[j] = j < n ? most(job.precision[j * padded + j], kLeastPivot) : 1, all_kept[j] = 1;
    const Screen screen(terms, diagonal, n, job.rules);
    double whole_rows = 0, whole_trust = 0;
    if (job.left_out) memset(job.left_out, 0, data.m * n);
    for (Index top = 0; top < data.m; top += band) {
        const Index rows = least(band, data.m - top);
        for (Index i = 0; i < rows; i++) {
            double *x = z + i * padded, *out = known + i * padded;
            whiten(data, top + i, 0, n, x);
            for (Index j = n; j < padded; j++) x[j] = NAN;
            // A vast value would swamp the rest of its row in rounding, so it starts out dropped.
            const double limit = robust ? kVast : 2 * kFurthest;
            for (Index j = 0; j < padded; j++) out[j] = magnitude(x[j]) <= limit ? x[j] : 0;
        }
        product<double>({known, padded, 1}, job.precision, padded, pulls, padded, rows, n,
                        rounded_up(n, Lanes<double>::kCount), false);
        for (Index i = 0; i < rows; i++) {
            const double *x = z + i * padded, *start = known + i * padded;
            double *y = pulls + i * padded, *sums = job.row_sums + (top + i) * kRowSums, scale;
            const Index at = (top + i) * n;
            if (screen.passes(x, start, y, sums, scale)) {
                memcpy(job.completed + at, x, n * sizeof(double));
                if (job.predicted) tell_of_cells(job, at, y, diagonal, all_kept, sums);
                whole_rows++, whole_trust += 1 / scale;
                continue;
            }
            for (Index j = 0; j < padded; j++) pivot[j] = diagonal[j], sign[j] = 1;
            Search search{{padded, job.precision, lines, work, y, pivot, sign, order},
                          n, job.rules, x, prices, data.terms + kJitter * padded, gains};
            Tableau& table = search.table;
            Index gaps = 0;
            for (Index j = 0; j < n; j++)
                if (x[j] != start[j]) table.leave_out(j), gaps += x[j] != x[j];
            for (Index r = 0; r < table.k; r++)
                if (const Index j = order[r]; x[j] == x[j]) y[j] += x[j];
            search.measure();
            if (robust) {
#pragma omp simd
                for (Index j = 0; j < padded; j++) {
                    const double value = x[j] == x[j] ? x[j] : 0;
                    rates[j] = terms.rate(value, j), prices[j] = terms.price(value, rates[j], j);
                }
                search.drop(job.patience);
                for (Index left = 2 * n; left && table.k > gaps; left--)
                    if (!search.improve(-1) && !search.improve(1)) break;
            }

            const double trust = 1 / search.scale();
            double cost = search.cost(search.misfit, n - table.k) + table.log_determinant / 2;
#pragma omp simd
            for (Index j = 0; j < n; j++) {
                const bool kept = sign[j] > 0;
                const double value = x[j] == x[j] ? x[j] : 0;
                job.completed[at + j] = kept ? value : value - y[j];
                job.column_sums[kWeight * padded + j] += kept ? 1 : 0;
                job.column_sums[kSquares * padded + j] += kept ? trust : 0;
            }
            for (Index r = 0; r < table.k; r++) {
                const Index j = order[r];
                if (job.left_out) job.left_out[at + j] = true;
                if (x[j] == x[j]) {
                    cost += prices[j];
                    job.column_sums[kDroppedCommon * padded + j] += rates[j] > 0;
                }
                if (magnitude(x[j]) > kVast) {  // the value less its miss would be mostly rounding
                    double expected = 0;
                    for (Index c = 0; c < n; c++) expected -= sign[c] > 0 ? lines[r * padded + c] * x[c] : 0;
                    job.completed[at + j] = expected;
                }
                for (Index q = 0; q < table.k; q++)
                    job.uncertainty[j * n + order[q]] += lines[r * padded + order[q]];
            }
            sums[kCost] = cost, sums[kMisfit] = search.misfit, sums[kEnergy] = 0;
            sums[kKept] = double(n - table.k), sums[kSeen] = double(n - gaps);
            if (job.predicted) tell_of_cells(job, at, y, pivot, sign, sums);
        }
    }
    for (Index j = 0; j < n; j++) {
        job.column_sums[kWeight * padded + j] += whole_rows;
        job.column_sums[kSquares * padded + j] += whole_trust;
    }
}

}  // namespace schatten::INSTRUCTIONS
