// The second-Born self-energy in plain loops, for the three kinds of interaction.
//
// The innermost loops run along contiguous real numbers, so they vectorise. Threads share the rows of a stack.

#include <algorithm>
#include <complex>
#include <cstddef>
#include <vector>

namespace {

using Complex = std::complex<double>;
using Index = std::ptrdiff_t;

// Waking a thread costs about as much time as a million flops.
const double FLOPS_FOR_THREADS = 8e6;

// Calls work(first, last) on shares of range(count). Even a team of one would cost small calls a microsecond.
template <class Work>
void in_threads(Index count, double flops, Work work) {
    if (flops < FLOPS_FOR_THREADS) return work(0, count);
    const Index shares = std::min<Index>(count, 256);
#pragma omp parallel for schedule(static)
    for (Index share = 0; share < shares; share++) work(count * share / shares, count * (share + 1) / shares);
}

// A tensor as its real and its imaginary parts. A real one has no imaginary parts.
struct Parts {
    std::vector<double> real, imag;

    void resize(Index size) { real.resize(size), imag.resize(size); }
    void append(double value) { real.push_back(value); }
    void append(Complex value) { real.push_back(value.real()), imag.push_back(value.imag()); }
};

struct General {
    Parts v;  // v_irpn
    Parts w;  // 2 v_mqsj − v_qmsj as [j, s, q, m]
};

template <class Number>
General *prepare(Index n, const Number *v) {
    General *prepared = new General;
    for (Parts *parts : {&prepared->v, &prepared->w}) {
        parts->real.reserve(n * n * n * n);
        parts->imag.reserve(sizeof(Number) == sizeof(Complex) ? n * n * n * n : 0);
    }
    for (Index x = 0; x < n * n * n * n; x++) prepared->v.append(v[x]);
    for (Index j = 0; j < n; j++)
        for (Index s = 0; s < n; s++)
            for (Index q = 0; q < n; q++)
                for (Index m = 0; m < n; m++)
                    prepared->w.append(2.0 * v[((m * n + q) * n + s) * n + j] - v[((q * n + m) * n + s) * n + j]);
    return prepared;
}

// out[x, a] = Σ_b M[a, b] T[b, x], where M[a, b] = matrix[a * row + b * column] and x runs over n² values.
// The new index goes last, so the next one to be summed comes first. A few x at a time keep their sums in registers.
template <bool IS_COMPLEX, Index WIDTH>
void transform_block(Index n, const Complex *matrix, Index row, Index column, const double *real, const double *imag,
                     Index first, Parts &out) {
    for (Index a = 0; a < n; a++) {
        double sum_real[WIDTH] = {}, sum_imag[WIDTH] = {};
        for (Index b = 0; b < n; b++) {
            const double c = matrix[a * row + b * column].real(), d = matrix[a * row + b * column].imag();
            const Index start = b * n * n + first;
#pragma omp simd
            for (Index x = 0; x < WIDTH; x++) {
                sum_real[x] += c * real[start + x];
                sum_imag[x] += d * real[start + x];
                if (IS_COMPLEX) {
                    sum_real[x] -= d * imag[start + x];
                    sum_imag[x] += c * imag[start + x];
                }
            }
        }
        for (Index x = 0; x < WIDTH; x++) {
            out.real[(first + x) * n + a] = sum_real[x];
            out.imag[(first + x) * n + a] = sum_imag[x];
        }
    }
}

template <bool IS_COMPLEX>
void transform(Index n, const Complex *matrix, Index row, Index column, const double *real, const double *imag,
               Parts &out) {
    Index x = 0;
    for (; x + 16 <= n * n; x += 16) transform_block<IS_COMPLEX, 16>(n, matrix, row, column, real, imag, x, out);
    for (; x + 4 <= n * n; x += 4) transform_block<IS_COMPLEX, 4>(n, matrix, row, column, real, imag, x, out);
    for (; x < n * n; x++) transform_block<IS_COMPLEX, 1>(n, matrix, row, column, real, imag, x, out);
}

// Σ_x T[x] w[x] for a real w. Sixteen running sums hide the latency of each addition.
Complex dot(Index size, const Parts &T, const double *w) {
    const Index WIDTH = 16;
    const double *real = T.real.data(), *imag = T.imag.data();
    double sum_real[WIDTH] = {}, sum_imag[WIDTH] = {};
    Index first = 0;
    for (; first + WIDTH <= size; first += WIDTH) {
#pragma omp simd
        for (Index x = 0; x < WIDTH; x++) {
            sum_real[x] += real[first + x] * w[first + x];
            sum_imag[x] += imag[first + x] * w[first + x];
        }
    }
    Complex total = 0;
    for (Index x = 0; x < WIDTH; x++) total += Complex(sum_real[x], sum_imag[x]);
    for (Index x = first; x < size; x++) total += Complex(real[x], imag[x]) * w[x];
    return total;
}

// Σ_ij = Σ_sqm T_sqm w_mqsj for each i, with T_sqm = Σ_rpn v_irpn Ḡ_sr G_pq G_nm: one index at a time, so N⁵.
template <bool IS_COMPLEX>
void general(Index n, Index count, const General &prepared, const Complex *G, const Complex *Gbar, Complex *sigma) {
    const Index cube = n * n * n;
    const Parts &v = prepared.v, &w = prepared.w;
    in_threads(count * n, 24.0 * count * cube * n * n, [&](Index first_row, Index last_row) {
        Parts T, scratch;
        T.resize(cube), scratch.resize(cube);
        for (Index row = first_row; row < last_row; row++) {
            const Index i = row % n, matrix = row / n * n * n;
            const double *v_imag = IS_COMPLEX ? &v.imag[i * cube] : nullptr;
            transform<IS_COMPLEX>(n, Gbar + matrix, n, 1, &v.real[i * cube], v_imag, T);
            transform<true>(n, G + matrix, 1, n, T.real.data(), T.imag.data(), scratch);
            transform<true>(n, G + matrix, 1, n, scratch.real.data(), scratch.imag.data(), T);
            for (Index j = 0; j < n; j++) {
                sigma[row * n + j] = dot(cube, T, &w.real[j * cube]);
                if (IS_COMPLEX) sigma[row * n + j] += Complex(0, 1) * dot(cube, T, &w.imag[j * cube]);
            }
        }
    });
}

// out[j] = Σ_l x_l V_lj for WIDTH values of j, with the sums in registers.
template <Index WIDTH>
void times_V_block(Index n, const Complex *x, const double *V, Complex *out) {
    double real[WIDTH] = {}, imag[WIDTH] = {};
    for (Index l = 0; l < n; l++) {
        const double c = x[l].real(), d = x[l].imag();
#pragma omp simd
        for (Index j = 0; j < WIDTH; j++) {
            real[j] += c * V[l * n + j];
            imag[j] += d * V[l * n + j];
        }
    }
    for (Index j = 0; j < WIDTH; j++) out[j] = Complex(real[j], imag[j]);
}

void times_V(Index n, const Complex *x, const double *V, Complex *out) {
    Index j = 0;
    for (; j + 16 <= n; j += 16) times_V_block<16>(n, x, V + j, out + j);
    for (; j + 4 <= n; j += 4) times_V_block<4>(n, x, V + j, out + j);
    for (; j < n; j++) times_V_block<1>(n, x, V + j, out + j);
}

}  // namespace

extern "C" {

// Σ_ij = U_i U_j G_ij Ḡ_ji G_ij.
void negfbench_sigma_diagonal_stack(int size, int count, const double *U, const Complex *G, const Complex *Gbar,
                                    Complex *sigma) {
    const Index n = size;
    in_threads(count, 14.0 * count * n * n, [=](Index first, Index last) {
        for (Index matrix = first * n * n; matrix < last * n * n; matrix += n * n)
            for (Index i = 0; i < n; i++)
                for (Index j = 0; j < n; j++) {
                    const Complex g = G[matrix + i * n + j];
                    sigma[matrix + i * n + j] = U[i] * U[j] * g * Gbar[matrix + j * n + i] * g;
                }
    });
}

// Σ_ij = 2 G_ij Σ_l B_l V_lj − Σ_k G_kj Σ_l X_kl V_lj for each i,
// with B_l = Σ_k V_ik Ḡ_lk G_kl and X_kl = V_ik G_il Ḡ_lk. Only the last sum over l costs N⁴ in all.
void negfbench_sigma_symmetric_stack(int size, int count, const double *V, const Complex *G, const Complex *Gbar,
                                     Complex *sigma) {
    const Index n = size;
    in_threads(count * n, 4.0 * count * n * n * n * n, [=](Index first_row, Index last_row) {
        std::vector<Complex> B(n), X(n), product(n), Gbar_T(n * n);
        for (Index row = first_row; row < last_row; row++) {
            const Index i = row % n;
            const Complex *g = G + (row - i) * n, *gbar = Gbar + (row - i) * n;
            Complex *out = sigma + row * n;
            if (i == 0 || row == first_row)
                for (Index k = 0; k < n; k++)
                    for (Index l = 0; l < n; l++) Gbar_T[k * n + l] = gbar[l * n + k];
            std::fill(B.begin(), B.end(), 0);
            std::fill(out, out + n, 0);
            for (Index k = 0; k < n; k++) {
                for (Index l = 0; l < n; l++) {
                    const Complex weighted = V[i * n + k] * Gbar_T[k * n + l];
                    B[l] += weighted * g[k * n + l];
                    X[l] = weighted * g[i * n + l];
                }
                times_V(n, X.data(), V, product.data());
                for (Index j = 0; j < n; j++) out[j] -= g[k * n + j] * product[j];
            }
            times_V(n, B.data(), V, product.data());
            for (Index j = 0; j < n; j++) out[j] += 2.0 * g[i * n + j] * product[j];
        }
    });
}

void *negfbench_setup(int n, const double *v) { return prepare(n, v); }

void *negfbench_setup_complex(int n, const Complex *v) { return prepare(n, v); }

void negfbench_free(void *prepared) { delete static_cast<General *>(prepared); }

void negfbench_sigma_stack(int n, int count, const void *prepared, const Complex *G, const Complex *Gbar,
                           Complex *sigma) {
    general<false>(n, count, *static_cast<const General *>(prepared), G, Gbar, sigma);
}

void negfbench_sigma_complex_stack(int n, int count, const void *prepared, const Complex *G, const Complex *Gbar,
                                   Complex *sigma) {
    general<true>(n, count, *static_cast<const General *>(prepared), G, Gbar, sigma);
}

}  // extern "C"
