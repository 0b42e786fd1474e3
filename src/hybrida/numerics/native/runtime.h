/* What every generated loop starts with. A number V holds WIDTH lanes, which run side by side. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define APART static __attribute__((noinline, unused))
#define INLINE static inline __attribute__((always_inline, unused))
#define LANES for (int j = 0; j < WIDTH; j++)

#if WIDTH == 1
typedef double V;
typedef uint64_t Bits;
#define AT(x, j) (x)
#define K(x) (x)
#define truth(c) (double)(c)
#define choose(c, a, b) ((c) != 0 ? (a) : (b))
#define UNARY(f) INLINE V v_##f(V x) { return f(x); }
#else
typedef double V __attribute__((vector_size(8 * WIDTH)));
typedef uint64_t Bits __attribute__((vector_size(8 * WIDTH)));
#define AT(x, j) (x)[j]
#define K(x) ((V){x, x, x, x})
#define truth(c) (V)((Bits)(c) & (Bits)K(1.0))
#define UNARY(f) APART V v_##f(V x) { LANES x[j] = f(x[j]); return x; }
INLINE V choose(V c, V a, V b) {
  Bits mask = (Bits)(c != K(0.0));
  return (V)((mask & (Bits)a) | (~mask & (Bits)b));
}
#endif

#define single(x) (float)(x)
#define BINARY(f) APART V v_##f(V x, V y) { LANES AT(x, j) = f(AT(x, j), AT(y, j)); return x; }
UNARY(fabs) UNARY(exp) UNARY(expm1) UNARY(log) UNARY(log1p) UNARY(sin) UNARY(cos) UNARY(tan)
UNARY(asin) UNARY(acos) UNARY(atan) UNARY(sinh) UNARY(cosh) UNARY(asinh) UNARY(erf)
UNARY(floor) UNARY(trunc) UNARY(rint) UNARY(single) BINARY(pow) BINARY(atan2)
#if WIDTH > 1 && defined(__AVX__)
#define v_sqrt __builtin_ia32_sqrtpd256
#else
UNARY(sqrt)
#endif

APART V v_sigmoid(V x) { return 1.0 / (1.0 + v_exp(-x)); }

/* tanh x = e / (e + 2) for e = expm1(2 x). The library's own takes most of a network's time. */
APART V v_tanh(V x) {
  x = choose(truth(x > 20.0), K(40.0), choose(truth(x < -20.0), K(-40.0), x + x));
  union { V value; Bits bits; } power = {x * 1.4426950408889634 + 0x1.8p52};
  V k = power.value - 0x1.8p52, r = x - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33;
  V r2 = r * r, r4 = r2 * r2;
  V low = 1 / 2. + r * (1 / 6.) + r2 * (1 / 24. + r * (1 / 120.));
  V middle = 1 / 720. + r * (1 / 5040.) + r2 * (1 / 40320. + r * (1 / 362880.));
  V high = 1 / 3628800. + r * (1 / 39916800.) + r2 * (1 / 479001600. + r * (1 / 6227020800.));
  power.bits = (power.bits + 1023) << 52;
  V e = power.value * (r + r2 * (low + r4 * (middle + r4 * high))) + (power.value - 1.0);
  return e / (e + 2.0);
}

/* Long sums of products, from a table. Each is: its place, the counts of products to add and to
   subtract, and the places of their factors. */
APART void sums(V *w, const uint32_t *table, int count) {
  while (count--) {
    uint32_t place = table[0], plus = table[1], minus = table[2];
    V a = K(0.0), b = a, c = a, d = a;
    for (table += 3; plus >= 4; plus -= 4, table += 8) {
      a += w[table[0]] * w[table[1]], b += w[table[2]] * w[table[3]];
      c += w[table[4]] * w[table[5]], d += w[table[6]] * w[table[7]];
    }
    for (; plus--; table += 2) a += w[table[0]] * w[table[1]];
    for (; minus--; table += 2) b -= w[table[0]] * w[table[1]];
    w[place] = (a + b) + (c + d);
  }
}

/* Moving `count` numbers between w and a tensor whose lanes are `stride` apart, of which `left`
   remain. A spare lane repeats the last. */
INLINE void load(V *w, int count, const double *p, int64_t stride, int64_t left) {
  if (WIDTH == 1) memcpy(w, p, 8 * count);
  else LANES for (int i = 0; i < count; i++) AT(w[i], j) = p[(j < left ? j : left - 1) * stride + i];
}

INLINE void store(V *w, int count, double *p, int64_t stride, int64_t left) {
  if (WIDTH == 1) memcpy(p, w, 8 * count);
  else LANES if (j < left) for (int i = 0; i < count; i++) p[j * stride + i] = AT(w[i], j);
}

INLINE void add(V *w, int count, double *p, int64_t stride, int64_t left) {
  LANES if (j < left) for (int i = 0; i < count; i++) p[j * stride + i] += AT(w[i], j);
}

#ifdef EIGH
/* Jacobi's rotations on a (k, k). The result is k rising values, then the vectors as columns. */
static void jacobi(int k, double *a, double *values) {
  double *v = values + k;
  for (int i = 0; i < k * k; i++) v[i] = i % (k + 1) == 0;
  for (int sweep = 0, turned = 1; turned && sweep < 60; sweep++) {
    turned = 0;
    for (int p = 0; p < k; p++) for (int q = p + 1; q < k; q++) {
      double off = a[p * k + q], x = a[p * k + p], y = a[q * k + q];
      if (!(fabs(off) > 1e-17 * sqrt(fabs(x)) * sqrt(fabs(y)))) continue;
      double h = (y - x) / (2 * off), t = copysign(1, h) / (fabs(h) + sqrt(1 + h * h));
      double c = 1 / sqrt(1 + t * t), s = t * c;
      for (int i = 0; i < k; i++) {
        double e = a[i * k + p], f = a[i * k + q], g = v[i * k + p], j = v[i * k + q];
        a[i * k + p] = c * e - s * f, a[i * k + q] = s * e + c * f;
        v[i * k + p] = c * g - s * j, v[i * k + q] = s * g + c * j;
      }
      for (int i = 0; i < k; i++) a[p * k + i] = a[i * k + p], a[q * k + i] = a[i * k + q];
      a[p * k + p] = x - t * off, a[q * k + q] = y + t * off, a[p * k + q] = a[q * k + p] = 0;
      turned = 1;
    }
  }
  for (int i = 0; i < k; i++) values[i] = a[i * k + i];
  for (int p = 0; p < k; p++) for (int q = p + 1; q < k; q++) if (values[q] < values[p])
    for (int i = 0; i <= k; i++) {
      double kept = values[i * k + p];
      values[i * k + p] = values[i * k + q], values[i * k + q] = kept;
    }
}

APART void eigh(int k, V *matrix, V *results) {
  double a[k * k], values[k + k * k];
  LANES {
    for (int i = 0; i < k * k; i++) a[i] = AT(matrix[i], j);
    jacobi(k, a, values);
    for (int i = 0; i < k + k * k; i++) AT(results[i], j) = values[i];
  }
}
#endif
