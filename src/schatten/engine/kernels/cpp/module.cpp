// The edge of the extension: check the arrays, release the GIL, and pick the instructions.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <cstring>
#include <stdexcept>
#include <utility>

#include "jobs.h"

namespace nb = nanobind;

namespace schatten {
namespace {

using In = nb::ndarray<nb::ro, nb::device::cpu>;
using Out = nb::ndarray<nb::device::cpu>;
using Shape = std::initializer_list<Index>;
using Columns = std::tuple<In, In, In>;     // centre, gain, terms
using Layout = std::tuple<In, In>;          // of compressed rows: starts, columns
using RuleFields = std::tuple<int, double, double, double, double, bool>;
using MixtureFields = std::tuple<int, double, double, double, double>;
using TailFields = std::tuple<int, double, double, double>;
using FactorFields = std::tuple<In, In, In, Out, Out>;
using SplittingFields = std::tuple<int, double, double, double, double, double, bool>;
using PursuingFields = std::tuple<double, double, double, double, double, bool>;

// From the plainest to the widest.
std::vector<std::string> supported() {
    std::vector<std::string> names{"baseline"};
#ifdef WITH_X86_VARIANTS
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return names;
    names.push_back("avx2");
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
        names.push_back("avx512");
#endif
    return names;
}

size_t chosen = 0;

void use(const std::string& name) {
    const auto names = supported();
    const auto found = std::find(names.begin(), names.end(), name);
    if (found == names.end()) throw std::invalid_argument("This processor has no " + name + ".");
    chosen = size_t(found - names.begin());
}

// Arrays that came over a network may lie at any address. Their copies last until the job is done.
thread_local std::vector<std::vector<double>> realigned;

template <class Job>
void dispatch(const Job& job) {
    const auto copies = std::exchange(realigned, {});
    nb::gil_scoped_release released;
#ifdef WITH_X86_VARIANTS
    if (chosen == 2) return avx512::run(job);
    if (chosen == 1) return avx2::run(job);
#endif
    baseline::run(job);
}

void require(bool holds, const char* name, const char* fault) {
    if (!holds) throw std::invalid_argument(std::string(name) + fault);
}

template <class Array>
Index extent(const Array& array, size_t axis) {
    require(axis < array.ndim(), "An array", " has too few axes.");
    return Index(array.shape(axis));
}

// The entries of an array of this type and shape. With `spaced`, its rows may lie apart.
template <class T, class Array>
T* entries(const Array& array, const char* name, Shape shape, bool spaced = false) {
    require(array.dtype() == nb::dtype<std::remove_const_t<T>>(), name, " has the wrong type.");
    require(array.ndim() == shape.size(), name, " has the wrong number of axes.");
    Index stride = 1;
    for (size_t axis = shape.size(); axis--; stride *= shape.begin()[axis]) {
        require(extent(array, axis) == shape.begin()[axis], name, " has the wrong shape.");
        const bool free = !array.size() || array.shape(axis) == 1 || (spaced && !axis);
        require(free || array.stride(axis) == stride, name, " is not contiguous.");
    }
    if (reinterpret_cast<uintptr_t>(array.data()) % alignof(T) == 0) return static_cast<T*>(array.data());
    require(std::is_const_v<T> && !spaced, name, " is not aligned.");
    void* copy = realigned.emplace_back(array.nbytes() / sizeof(double) + 1).data();
    return static_cast<T*>(std::memcpy(copy, array.data(), array.nbytes()));
}

// Calls `then` with a float or a double, whichever the array holds.
template <class Array, class Then>
void by_type(const Array& array, Then then) {
    array.dtype() == nb::dtype<float>() ? then(float()) : then(double());
}

template <class Array, class Then>
void by_types(const In& values, const Array& reals, Then then) {
    by_type(values, [&](auto data) { by_type(reals, [&](auto real) { then(data, real); }); });
}

Index padded(Index count) { return (count + kPadding - 1) / kPadding * kPadding; }

Rules rules_of(const RuleFields& fields) {
    return std::apply([](auto... each) { return Rules{each...}; }, fields);
}

template <class D, class T>
Whitened<D, T> whitened(const In& values, Shape shape, Index m, const Columns& columns) {
    const auto& [centre, gain, terms] = columns;
    const Index n = extent(centre, 0);
    return {m, n, padded(n), entries<const D>(values, "values", shape),
            entries<const D>(centre, "centre", {n}), entries<const D>(gain, "gain", {n}),
            entries<const T>(terms, "terms", {kTerms, padded(n)})};
}

std::pair<const int64_t*, const int64_t*> compressed(const Layout& layout, Index m, Index n, Index count) {
    const auto* starts = entries<const int64_t>(std::get<0>(layout), "starts", {m + 1});
    const auto* columns = entries<const int64_t>(std::get<1>(layout), "columns", {count});
    const bool ordered = !starts[0] && starts[m] == count && std::is_sorted(starts, starts + m + 1);
    require(ordered, "starts", " do not run from 0 to the number of entries.");
    const bool within = std::all_of(columns, columns + count, [n](int64_t j) { return 0 <= j && j < n; });
    require(within, "columns", " lie outside the matrix.");
    return {starts, columns};
}

void weigh(In values, std::optional<Layout> layout, Columns columns, RuleFields rules, In scale,
           Out residual, Out weights, Out squares, Out row_sums, Out column_sums) {
    by_types(values, std::get<2>(columns), [&](auto data, auto real) {
        using D = decltype(data);
        using T = decltype(real);
        const Index m = extent(scale, 0), n = extent(std::get<0>(columns), 0), count = extent(values, 0);
        const Shape flat{count}, table{m, n}, shape = layout ? flat : table;
        std::pair<const int64_t*, const int64_t*> rows{};
        if (layout) rows = compressed(*layout, m, n, count);
        dispatch(Weigh<D, T>{
            whitened<D, T>(values, shape, m, columns), rows.first, rows.second, rules_of(rules),
            entries<const double>(scale, "scale", {m}), entries<T>(residual, "residual", shape),
            entries<T>(weights, "weights", shape), entries<T>(squares, "squares", shape),
            entries<double>(row_sums, "row_sums", {m, kRowSums}),
            entries<T>(column_sums, "column_sums", {kColumnSums, padded(n)})});
    });
}

void weigh_limits(In limits, In sides, Columns columns, RuleFields rules, In scale, In fit, std::optional<In> roots,
                  Out residual, Out weights, Out squares, Out row_sums, Out column_sums) {
    by_types(limits, std::get<2>(columns), [&](auto data, auto real) {
        using D = decltype(data);
        using T = decltype(real);
        const Index m = extent(scale, 0), n = extent(std::get<0>(columns), 0);
        dispatch(WeighLimits<D, T>{
            whitened<D, T>(limits, {m, n}, m, columns), entries<const int8_t>(sides, "sides", {m, n}),
            rules_of(rules), entries<const double>(scale, "scale", {m}), entries<const T>(fit, "fit", {m, n}),
            roots ? entries<const T>(*roots, "roots", {m, n}) : nullptr, entries<T>(residual, "residual", {m, n}),
            entries<T>(weights, "weights", {m, n}), entries<T>(squares, "squares", {m, n}),
            entries<double>(row_sums, "row_sums", {m, kRowSums}),
            entries<T>(column_sums, "column_sums", {kColumnSums, padded(n)})});
    });
}

void shared_step(In values, Columns columns, RuleFields rules, In directions, In upright, In sizes,
                 double least_share, In mean, Out scale, Out basis, Out steps, Out pull,
                 Out row_sums, Out column_sums) {
    by_types(values, std::get<2>(columns), [&](auto data, auto real) {
        using D = decltype(data);
        using T = decltype(real);
        const Index m = extent(values, 0), n = extent(std::get<0>(columns), 0);
        const Index d = extent(sizes, 0), count = extent(directions, 0);
        require(d <= count, "directions", " lack some of the components.");
        dispatch(SharedStep<D, T>{
            whitened<D, T>(values, {m, n}, m, columns), d, count, padded(count),
            entries<const T>(directions, "directions", {count, padded(n)}),
            entries<const T>(upright, "upright", {n, padded(count)}),
            entries<const T>(mean, "mean", {m, d}), entries<const double>(sizes, "sizes", {d}),
            least_share, rules_of(rules), entries<double>(scale, "scale", {m}),
            entries<T>(basis, "basis", {m, count + 1}), entries<T>(steps, "steps", {m, d}),
            entries<T>(pull, "pull", {count + 1, padded(n)}),
            entries<double>(row_sums, "row_sums", {m, kRowSums}),
            entries<T>(column_sums, "column_sums", {kColumnSums, padded(n)})});
    });
}

void step_columns(In V, In pull, In shares, In gram, In doubt, In ridge, In inverse, double least_share,
                  In mix, Out steps, Out falls, Out mixed) {
    by_type(V, [&](auto real) {
        using T = decltype(real);
        const Index d = extent(V, 0), n = extent(V, 1), b = extent(pull, 0), count = extent(mix, 0);
        require(d < b, "pull", " has too few rows.");
        dispatch(StepColumns<T>{
            n, padded(n), d, b, count, entries<const T>(V, "V", {d, n}),
            entries<const T>(pull, "pull", {b, padded(n)}), entries<const T>(shares, "shares", {n}),
            entries<const T>(gram, "gram", {b + d, b + d}), entries<const T>(doubt, "doubt", {d, d}),
            entries<const T>(ridge, "ridge", {d}), entries<const T>(inverse, "inverse", {d + 1, d + 1}),
            least_share, entries<const T>(mix, "mix", {count, b}), entries<T>(steps, "steps", {d + 1, n}),
            entries<T>(falls, "falls", {n}), entries<T>(mixed, "mixed", {count, n})});
    });
}

void solve_columns(In V, In pull, In grams, In uncertainty, In ridge, In centres, Out steps, Out falls) {
    by_type(V, [&](auto real) {
        using T = decltype(real);
        const Index d = extent(V, 0), n = extent(V, 1);
        dispatch(SolveColumns<T>{
            n, d, entries<const T>(V, "V", {d, n}), entries<const T>(pull, "pull", {d + 1, padded(n)}),
            entries<const T>(grams, "grams", {n, (d + 1) * (d + 2) / 2}),
            entries<const T>(uncertainty, "uncertainty", {n, d * (d + 1) / 2}),
            entries<const T>(ridge, "ridge", {d}), entries<const T>(centres, "centres", {2, n}),
            entries<T>(steps, "steps", {d + 1, n}), entries<T>(falls, "falls", {2, n})});
    });
}

void outer_products(In rows, Out packed) {
    by_type(rows, [&](auto real) {
        using T = decltype(real);
        const Index m = extent(rows, 0), d = extent(rows, 1);
        const T* from = entries<const T>(rows, "rows", {m, d}, true);
        dispatch(OuterProducts<T>{m, d, Index(rows.stride(0)), from,
                                  entries<T>(packed, "packed", {m, d * (d + 1) / 2})});
    });
}

void fit_mixture(In points, MixtureFields fields, Out candidates, Out box) {
    const Index n = extent(points, 1), count = extent(candidates, 1);
    dispatch(FitMixture{n, count, entries<const double>(points, "points", {4, n}),
                        std::apply([](auto... each) { return MixtureRules{each...}; }, fields),
                        entries<double>(candidates, "candidates", {6, count}), entries<double>(box, "box", {2})});
}

void fit_tails(In bins, In sides, In shapes, TailFields fields, In grid, Out density, Out share) {
    const Index depth = extent(bins, 1), n = extent(bins, 2), count = extent(shapes, 1), length = extent(grid, 0);
    dispatch(FitTails{n, depth, count, length, entries<const float>(bins, "bins", {4, depth, n}),
                      entries<const float>(sides, "sides", {3, n}), entries<const float>(shapes, "shapes", {2, count}),
                      std::apply([](auto... each) { return TailRules{each...}; }, fields),
                      entries<const float>(grid, "grid", {length}), entries<float>(density, "density", {length, n}),
                      entries<double>(share, "share", {1})});
}

void short_rows(In values, Columns columns, RuleFields rules, In precision, Index patience, Out completed,
                std::optional<std::tuple<Out, Out, Out, Out>> cells, Out row_sums, Out column_sums,
                Out uncertainty) {
    by_type(values, [&](auto data) {
        using D = decltype(data);
        const Index m = extent(values, 0), n = extent(std::get<0>(columns), 0);
        dispatch(ShortRows<D>{
            whitened<D, double>(values, {m, n}, m, columns),
            entries<const double>(precision, "precision", {n, padded(n)}), rules_of(rules), patience,
            entries<double>(completed, "completed", {m, n}),
            cells ? entries<double>(std::get<0>(*cells), "predicted", {m, n}) : nullptr,
            cells ? entries<double>(std::get<1>(*cells), "deviation", {m, n}) : nullptr,
            cells ? entries<double>(std::get<2>(*cells), "variance", {m, n}) : nullptr,
            cells ? entries<bool>(std::get<3>(*cells), "left_out", {m, n}) : nullptr,
            entries<double>(row_sums, "row_sums", {m, kRowSums}),
            entries<double>(column_sums, "column_sums", {kColumnSums, padded(n)}),
            entries<double>(uncertainty, "uncertainty", {n, n})});
    });
}

void invert(Out packed, Out sides, Out log_determinant) {
    by_type(packed, [&](auto real) {
        using T = decltype(real);
        const Index m = extent(sides, 0), d = extent(sides, 1);
        dispatch(Invert<T>{m, d, entries<T>(packed, "packed", {m, d * (d + 1) / 2}),
                           entries<T>(sides, "sides", {m, d}),
                           entries<double>(log_determinant, "log_determinant", {m})});
    });
}

void sampled_product(In left, In right, Layout layout, Out out) {
    by_type(left, [&](auto real) {
        using T = decltype(real);
        const Index m = extent(left, 0), d = extent(left, 1), n = extent(right, 0), count = extent(out, 0);
        const auto [starts, columns] = compressed(layout, m, n, count);
        dispatch(SampledProduct<T>{m, d, entries<const T>(left, "left", {m, d}),
                                   entries<const T>(right, "right", {n, d}), starts, columns,
                                   entries<T>(out, "out", {count})});
    });
}

void scan(In values, Out row_counts, Out columns) {
    by_type(values, [&](auto data) {
        using D = decltype(data);
        const Index m = extent(values, 0), n = extent(values, 1);
        dispatch(Scan<D>{m, n, entries<const D>(values, "values", {m, n}),
                         entries<float>(row_counts, "row_counts", {m}),
                         entries<double>(columns, "columns", {3, n})});
    });
}

void transpose(In values, Out out) {
    by_type(values, [&](auto data) {
        using D = decltype(data);
        const Index m = extent(values, 0), n = extent(values, 1);
        const D* from = entries<const D>(values, "values", {m, n}, true);
        D* to = entries<D>(out, "out", {n, m}, true);
        dispatch(Transpose<D>{m, n, Index(values.stride(0)), Index(out.stride(0)), from, to});
    });
}

void describe(In ordered, Out facts) {
    by_type(ordered, [&](auto data) {
        using D = decltype(data);
        const Index n = extent(ordered, 0), length = extent(ordered, 1);
        dispatch(Describe<D>{n, length, entries<const D>(ordered, "ordered", {n, length}),
                             entries<double>(facts, "facts", {n, 9})});
    });
}

template <class T>
Factors<T> factors_of(const FactorFields& fields, Index m, Index n) {
    const auto& [left, right, upright, image, pull] = fields;
    const Index rank = extent(left, 1), width = extent(image, 1);
    return {m, n, rank, width, entries<const T>(left, "left", {m, rank}),
            entries<const T>(right, "right", {rank, padded(n)}),
            entries<const T>(upright, "upright", {n, padded(width)}),
            entries<T>(image, "image", {m, width}), entries<T>(pull, "pull", {width, padded(n)})};
}

void admm_step(In values, SplittingFields fields, FactorFields factors, Out state, Out squares) {
    const auto rules = std::apply([](auto... each) { return Splitting{each...}; }, fields);
    require(!rules.order || rules.order == 2 || rules.order == 3, "order", " is not 0, 2 or 3.");
    by_types(values, state, [&](auto data, auto real) {
        using D = decltype(data);
        using T = decltype(real);
        const Index m = extent(values, 0), n = extent(values, 1);
        T* matrices = entries<T>(state, "state", {rules.order ? 3 : 1, m, n}, true);
        dispatch(AdmmStep<D, T>{entries<const D>(values, "values", {m, n}), rules,
                                factors_of<T>(factors, m, n), matrices, Index(state.stride(0)),
                                entries<double>(squares, "squares", {3})});
    });
}

void pursuit_step(In values, In hidden, PursuingFields fields, FactorFields factors, Out clean,
                  Out dual, Out squares) {
    const auto rules = std::apply([](auto... each) { return Pursuing{each...}; }, fields);
    const Index m = extent(values, 0), n = extent(values, 1), count = extent(hidden, 0);
    const auto* places = entries<const int64_t>(hidden, "hidden", {count});
    const bool within = !count || (places[0] >= 0 && places[count - 1] < m * n);
    require(within && std::is_sorted(places, places + count), "hidden", " is not places in order.");
    by_types(values, clean, [&](auto data, auto real) {
        using D = decltype(data);
        using T = decltype(real);
        dispatch(PursuitStep<D, T>{entries<const D>(values, "values", {m, n}), places, count, rules,
                                   factors_of<T>(factors, m, n), entries<T>(clean, "clean", {m, n}),
                                   entries<T>(dual, "dual", {m, n}), entries<double>(squares, "squares", {3})});
    });
}

void add_gram(In tall, Out gram) {
    by_type(tall, [&](auto real) {
        using T = decltype(real);
        const Index m = extent(tall, 0), d = extent(tall, 1);
        dispatch(AddGram<T>{m, d, entries<const T>(tall, "tall", {m, d}), entries<double>(gram, "gram", {d, d})});
    });
}

}  // namespace
}  // namespace schatten

NB_MODULE(_native, module) {
    using namespace schatten;
    use(supported().back());
    module.def("supported", supported);
    module.def("use", use);
    module.def("in_use", [] { return supported()[chosen]; });
    module.def("weigh", weigh, nb::arg(), nb::arg().none(), nb::arg(), nb::arg(), nb::arg(),
               nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg());
    module.def("weigh_limits", weigh_limits, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(),
               nb::arg().none(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg());
    module.def("shared_step", shared_step);
    module.def("step_columns", step_columns);
    module.def("solve_columns", solve_columns);
    module.def("outer_products", outer_products);
    module.def("short_rows", short_rows, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(),
               nb::arg(), nb::arg().none(), nb::arg(), nb::arg(), nb::arg());
    module.def("fit_mixture", fit_mixture);
    module.def("fit_tails", fit_tails);
    module.def("invert", invert);
    module.def("sampled_product", sampled_product);
    module.def("scan", scan);
    module.def("transpose", transpose);
    module.def("describe", describe);
    module.def("admm_step", admm_step);
    module.def("pursuit_step", pursuit_step);
    module.def("add_gram", add_gram);
}
