/* Every operation works on the coefficients first and only lists the symbols that it needs. One pass
 * then sums the list with the accumulators in registers, and a redundant packet's symbol is never read. */
#include "band.h"

#include <string.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "this kernel is little-endian; the numpy kernel serves instead"
#endif

typedef void Sum(uint8_t *out, const uint8_t **terms, ptrdiff_t count, ptrdiff_t size);

/* Defines a Sum on lanes of the given size. `out` may be one of the terms. */
#define DEFINE_SUM(name, lane_size, attributes)                                                    \
    attributes static void name(uint8_t *out, const uint8_t **terms, ptrdiff_t count,              \
                                ptrdiff_t size) {                                                  \
        typedef uint64_t Lane __attribute__((vector_size(lane_size), aligned(1), may_alias));      \
        typedef uint64_t Word __attribute__((aligned(1), may_alias));                              \
        ptrdiff_t at = 0;                                                                          \
        SUM_STRIPS(Lane, 11)                                                                       \
        SUM_STRIPS(Lane, 4)                                                                        \
        SUM_STRIPS(Lane, 1)                                                                        \
        SUM_STRIPS(Word, 1)                                                                        \
        SUM_STRIPS(uint8_t, 1)                                                                     \
    }

/* Eleven accumulators fit the register file and divide the usual 1408-byte symbol. */
#define SUM_STRIPS(Type, lanes)                                                                    \
    for (; at + (ptrdiff_t)(lanes * sizeof(Type)) <= size; at += lanes * sizeof(Type)) {           \
        Type sum[lanes];                                                                           \
        UNROLL for (int i = 0; i < lanes; i++) sum[i] = ((const Type *)(terms[0] + at))[i];        \
        for (ptrdiff_t term = 1; term < count; term++) {                                           \
            const Type *row = (const Type *)(terms[term] + at);                                    \
            UNROLL for (int i = 0; i < lanes; i++) sum[i] ^= row[i];                               \
        }                                                                                          \
        UNROLL for (int i = 0; i < lanes; i++) ((Type *)(out + at))[i] = sum[i];                   \
    }
#define UNROLL _Pragma("GCC unroll 11")

DEFINE_SUM(sum_portable, 16, )
static Sum *sum_terms = sum_portable;

#if defined(__x86_64__) && !defined(OCCNET_PORTABLE)
DEFINE_SUM(sum_avx2, 32, __attribute__((target("avx2"))))
#endif

const char *band_init(void) {
#if defined(__x86_64__) && !defined(OCCNET_PORTABLE)
    if (__builtin_cpu_supports("avx2")) {
        sum_terms = sum_avx2;
        return "avx2";
    }
#endif
    return "portable";
}

static void write_sum(uint8_t *out, const uint8_t **terms, ptrdiff_t count, ptrdiff_t size) {
    if (count == 0)
        memset(out, 0, (size_t)size);
    else
        sum_terms(out, terms, count, size);
}

static inline uint8_t *row_of(Rows rows, ptrdiff_t i) { return rows.data + i * rows.pitch; }

static inline uint8_t *symbol_at(const Band *band, ptrdiff_t pivot) {
    return band->symbols + pivot * band->symbol_size;
}

/* `count` comes by value: read through a Band, it could alias `sum`, and the loop would not vectorise. */
static inline void add_words(uint64_t *restrict sum, const uint64_t *restrict row, ptrdiff_t count) {
    for (ptrdiff_t i = 0; i < count; i++) sum[i] ^= row[i];
}

static inline void add_vector(const Band *band, uint64_t *vector, ptrdiff_t pivot) {
    add_words(vector + pivot / 64, band->vectors + pivot * band->words, band->words);
}

/* Word `word` of a packed vector of `size` bytes. */
static inline uint64_t load_word(const uint8_t *packed, ptrdiff_t size, ptrdiff_t word) {
    uint64_t bits = 0;
    if (size - 8 * word >= 8)
        memcpy(&bits, packed + 8 * word, 8);
    else
        memcpy(&bits, packed + 8 * word, (size_t)(size - 8 * word));
    return bits;
}

/* The index of the last set bit in `count` words, or -1. */
static inline ptrdiff_t last_bit(const uint64_t *words, ptrdiff_t count) {
    while (count--)
        if (words[count]) return 64 * count + 63 - __builtin_clzll(words[count]);
    return -1;
}

/* Lays a packed vector down from column `start` on. Returns 0 if it reaches outside the band. */
static int unpack(const Band *band, uint64_t *vector, ptrdiff_t start, const uint8_t *packed,
                  ptrdiff_t size) {
    ptrdiff_t words = (size + 7) / 8, reach = band->columns - start;
    if (reach > band->width) reach = band->width;
    for (ptrdiff_t word = 0; word < words; word++) {
        uint64_t bits = load_word(packed, size, word);
        if (bits && 64 * word + last_bit(&bits, 1) >= reach) return 0;
    }
    for (ptrdiff_t word = 0; word < words && 64 * word < reach; word++) {
        uint64_t bits = load_word(packed, size, word);
        vector[start / 64 + word] |= bits << start % 64;
        if (start % 64) vector[start / 64 + word + 1] |= bits >> (64 - start % 64);
    }
    return 1;
}

static void pack(const Band *band, const uint64_t *vector, ptrdiff_t start, uint8_t *packed,
                 ptrdiff_t size) {
    memset(packed, 0, (size_t)size);
    for (ptrdiff_t word = 0; 8 * word < size && 64 * word < band->width; word++) {
        uint64_t bits = vector[start / 64 + word] >> start % 64;
        if (start % 64) bits |= vector[start / 64 + word + 1] << (64 - start % 64);
        memcpy(packed + 8 * word, &bits, size - 8 * word < 8 ? (size_t)(size - 8 * word) : 8);
    }
}

/* Reduces the scratch vector until it stands on a free pivot, and lists the symbols of the rows used. */
static ptrdiff_t reduce(const Band *band, Scratch scratch, ptrdiff_t start, ptrdiff_t *terms) {
    ptrdiff_t stop = start / 64 + band->words;
    for (ptrdiff_t word = start / 64; word < stop; word++) {
        uint64_t bits = scratch.vector[word];
        while (bits) {
            ptrdiff_t pivot = 64 * word + __builtin_ctzll(bits);
            if (pivot >= band->columns || *terms >= scratch_terms(band)) return BAND_INVALID;
            if (band->ages[pivot] == BAND_FREE) {
                scratch.vector[word] = bits;
                return pivot;
            }
            /* The leading word stays in a register: each step waits on it. */
            const uint64_t *row = band->vectors + pivot * band->words;
            bits ^= row[0];
            add_words(scratch.vector + word + 1, row + 1, band->words - 1);
            scratch.terms[(*terms)++] = symbol_at(band, pivot);
            stop = word + band->words;
        }
        scratch.vector[word] = 0;
    }
    return BAND_REDUNDANT;
}

int32_t band_insert(const Band *band, int32_t rank, const int32_t *starts, Rows vectors, Rows symbols,
                    int32_t *pivots, Scratch scratch) {
    for (ptrdiff_t i = 0; i < vectors.count; i++) {
        ptrdiff_t pivot = BAND_INVALID, terms = 1;
        scratch.terms[0] = row_of(symbols, i);
        if (unpack(band, scratch.vector, starts[i], row_of(vectors, i), vectors.size))
            pivot = reduce(band, scratch, starts[i], &terms);
        pivots[i] = (int32_t)pivot;
        if (pivot < 0) continue;
        uint64_t *landed = scratch.vector + pivot / 64;
        band->ends[pivot] = (int32_t)(pivot / 64 * 64 + last_bit(landed, band->words));
        band->ages[pivot] = rank++;
        for (ptrdiff_t word = 0; word < band->words; word++) {
            band->vectors[pivot * band->words + word] = landed[word];
            landed[word] = 0;
        }
        write_sum(symbol_at(band, pivot), scratch.terms, terms, band->symbol_size);
    }
    return rank;
}

int band_combine(const Band *band, const int32_t *starts, const int32_t *leads, const int32_t *horizons,
                 Rows masks, Rows vectors, Rows symbols, Scratch scratch) {
    for (ptrdiff_t i = 0; i < vectors.count; i++) {
        ptrdiff_t start = starts[i], lead = leads[i], terms = 0;
        ptrdiff_t stop = start + band->width < band->columns ? start + band->width : band->columns;
        memset(scratch.vector + start / 64, 0, (size_t)(2 * band->words) * sizeof(uint64_t));
        if (lead >= 0) {
            if (lead < start || lead >= stop || band->ages[lead] == BAND_FREE || band->ends[lead] >= stop)
                return -1;
            add_vector(band, scratch.vector, lead);
            scratch.terms[terms++] = symbol_at(band, lead);
        }
        for (ptrdiff_t word = 0; horizons[i] > 0 && 8 * word < masks.size; word++) {
            for (uint64_t bits = load_word(row_of(masks, i), masks.size, word); bits; bits &= bits - 1) {
                ptrdiff_t pivot = start + 64 * word + __builtin_ctzll(bits);
                if (pivot >= stop) break;
                if (pivot == lead || band->ages[pivot] >= horizons[i] || band->ends[pivot] >= stop) continue;
                add_vector(band, scratch.vector, pivot);
                scratch.terms[terms++] = symbol_at(band, pivot);
            }
        }
        pack(band, scratch.vector, start, row_of(vectors, i), vectors.size);
        write_sum(row_of(symbols, i), scratch.terms, terms, band->symbol_size);
    }
    return 0;
}

/* Lists the symbols of the columns in a row, the pivot's first. */
static ptrdiff_t list_row(const Band *band, ptrdiff_t pivot, const uint8_t **terms) {
    const uint64_t *row = band->vectors + pivot * band->words;
    ptrdiff_t count = 0;
    for (ptrdiff_t word = 0; word < band->words; word++) {
        for (uint64_t bits = row[word]; bits; bits &= bits - 1) {
            ptrdiff_t column = (pivot / 64 + word) * 64 + __builtin_ctzll(bits);
            if (column < band->columns) terms[count++] = symbol_at(band, column);
        }
    }
    return count;
}

static inline int has_other_columns(const Band *band, ptrdiff_t pivot) {
    return band->ages[pivot] != BAND_FREE && band->ends[pivot] != pivot;
}

static inline void add_row(uint8_t *sum, const uint8_t *row, ptrdiff_t size) {
    const uint8_t *terms[] = {sum, row};
    sum_terms(sum, terms, 2, size);
}

void band_substitute(const Band *band, Scratch scratch) {
    for (ptrdiff_t pivot = band->columns - 1; pivot >= 0; pivot--)
        if (has_other_columns(band, pivot))
            write_sum(symbol_at(band, pivot), scratch.terms, list_row(band, pivot, scratch.terms),
                      band->symbol_size);
}

void band_solve(const Band *band, Scratch scratch) {
    band_substitute(band, scratch);
    for (ptrdiff_t pivot = 0; pivot < band->columns; pivot++) {
        if (!has_other_columns(band, pivot)) continue;
        uint64_t *row = band->vectors + pivot * band->words;
        memset(row, 0, (size_t)band->words * sizeof(uint64_t));
        row[0] = UINT64_C(1) << pivot % 64;
        band->ends[pivot] = (int32_t)pivot;
    }
}

void band_propagate(const Band *band, Scratch scratch) {
    for (ptrdiff_t pivot = 0; pivot < band->columns; pivot++) {
        ptrdiff_t count = has_other_columns(band, pivot) ? list_row(band, pivot, scratch.terms) : 0;
        for (ptrdiff_t term = 1; term < count; term++)
            add_row((uint8_t *)scratch.terms[term], symbol_at(band, pivot), band->symbol_size);
    }
}

void scatter_rows(Rows rows, Rows targets, Rows sums) {
    for (ptrdiff_t i = 0; i < rows.count; i++)
        for (ptrdiff_t pick = 0; pick < targets.size; pick++)
            add_row(row_of(sums, ((const int32_t *)row_of(targets, i))[pick]), row_of(rows, i), rows.size);
}
