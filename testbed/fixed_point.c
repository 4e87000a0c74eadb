// Matrix products in 16-bit fixed point, with AVX2. See fixed_point.py.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define BLOCK 128     // inputs that share a scale
#define LARGEST 4095  // BLOCK products of such numbers just fit in 32 bits
#define PANEL 16      // outputs that are computed together,
#define TILE 6        // for this many rows

// Rounds one block of a row, and returns its scale. Its pairs land `stride` numbers apart.
static float quantize(const float *values, int16_t *out, long stride) {
  float largest = 1e-30f;
  for (int i = 0; i < BLOCK; i++) largest = fmaxf(largest, fabsf(values[i]));
  float factor = LARGEST / largest;
  for (int i = 0; i < BLOCK; i++) out[i / 2 * stride + i % 2] = lrintf(values[i] * factor);
  return largest / LARGEST;
}

// weights [outputs, inputs] -> packed [panels, blocks, pairs, PANEL, 2], scales [panels, blocks, PANEL]
void pack(const float *weights, long outputs, long inputs, int16_t *packed, float *scales) {
  long blocks = inputs / BLOCK;
  for (long output = 0; output < outputs; output++)
    for (long block = 0; block < blocks; block++) {
      long place = output / PANEL * blocks + block;
      int16_t *out = packed + place * BLOCK * PANEL + output % PANEL * 2;
      const float *values = weights + output * inputs + block * BLOCK;
      scales[place * PANEL + output % PANEL] = quantize(values, out, 2 * PANEL);
    }
}

// In assembly, because the compiler would spill the twelve sums.
#define ROW(row, low, high)                         \
  "vbroadcastss " #row "*4(%[x]), %%ymm14\n"        \
  "vpmaddwd %%ymm12, %%ymm14, %%ymm15\n"            \
  "vpmaddwd %%ymm13, %%ymm14, %%ymm14\n"            \
  "vpaddd %%ymm15, %%ymm" #low ", %%ymm" #low "\n"  \
  "vpaddd %%ymm14, %%ymm" #high ", %%ymm" #high "\n"
#define ADD(sum, half)                              \
  "vcvtdq2ps %%ymm" #sum ", %%ymm" #sum "\n"        \
  "vmulps " #half "*32(%[ws]), %%ymm14, %%ymm15\n"  \
  "vfmadd213ps " #sum "*32(%[y]), %%ymm15, %%ymm" #sum "\n" \
  "vmovups %%ymm" #sum ", " #sum "*32(%[y])\n"
#define FLUSH(row, low, high) "vbroadcastss " #row "*4(%[xs]), %%ymm14\n" ADD(low, 0) ADD(high, 1)
#define ZERO(sum) "vpxor %%xmm" #sum ", %%xmm" #sum ", %%xmm" #sum "\n"

// y [TILE, PANEL] += one block of a tile times one block of a panel
static inline void add_block(const int16_t *x, const float *x_scales, const int16_t *w,
                             const float *w_scales, float *y) {
  const int16_t *end = w + BLOCK * PANEL;
  __asm__ volatile(
      ZERO(0) ZERO(1) ZERO(2) ZERO(3) ZERO(4) ZERO(5) ZERO(6) ZERO(7) ZERO(8) ZERO(9) ZERO(10) ZERO(11)
      "1:\n"
      "vmovdqu (%[w]), %%ymm12\n"
      "vmovdqu 32(%[w]), %%ymm13\n"
      "prefetcht1 8192(%[w])\n"
      ROW(0, 0, 1) ROW(1, 2, 3) ROW(2, 4, 5) ROW(3, 6, 7) ROW(4, 8, 9) ROW(5, 10, 11)
      "add $24, %[x]\n"
      "add $64, %[w]\n"
      "cmp %[end], %[w]\n"
      "jb 1b\n"
      FLUSH(0, 0, 1) FLUSH(1, 2, 3) FLUSH(2, 4, 5) FLUSH(3, 6, 7) FLUSH(4, 8, 9) FLUSH(5, 10, 11)
      : [x] "+r"(x), [w] "+r"(w)
      : [end] "r"(end), [xs] "r"(x_scales), [ws] "r"(w_scales), [y] "r"(y)
      : "memory", "cc", "xmm0", "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8",
        "xmm9", "xmm10", "xmm11", "xmm12", "xmm13", "xmm14", "xmm15");
}

// y [rows, outputs] = x [rows, inputs] times the packed weights
void multiply(const float *x, long rows, long inputs, const int16_t *packed, const float *scales,
              long outputs, float *y, long threads) {
  long blocks = inputs / BLOCK, tiles = (rows + TILE - 1) / TILE;
  int16_t *rounded = calloc(blocks * tiles * TILE * BLOCK, sizeof(int16_t));
  float *x_scales = calloc(blocks * tiles * TILE, sizeof(float));
#pragma omp parallel for num_threads(threads)
  for (long row = 0; row < rows; row++)
    for (long block = 0; block < blocks; block++) {
      long place = block * tiles + row / TILE;
      int16_t *out = rounded + place * TILE * BLOCK + row % TILE * 2;
      x_scales[place * TILE + row % TILE] = quantize(x + row * inputs + block * BLOCK, out, 2 * TILE);
    }
#pragma omp parallel for num_threads(threads) schedule(dynamic, 8)
  for (long panel = 0; panel < outputs / PANEL; panel++) {
    float sums[tiles * TILE * PANEL];
    memset(sums, 0, sizeof(sums));
    for (long block = 0; block < blocks; block++)
      for (long tile = 0; tile < tiles; tile++) {
        long of_x = block * tiles + tile, of_w = panel * blocks + block;
        add_block(rounded + of_x * TILE * BLOCK, x_scales + of_x * TILE,
                  packed + of_w * BLOCK * PANEL, scales + of_w * PANEL, sums + tile * TILE * PANEL);
      }
    for (long row = 0; row < rows; row++)
      memcpy(y + row * outputs + panel * PANEL, sums + row * PANEL, PANEL * sizeof(float));
  }
  free(rounded);
  free(x_scales);
}
